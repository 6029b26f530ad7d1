"""Handing named tuples of arrays to a CUDA kernel, as one flat row of 64-bit words.

An array is its address and then its shape, a number is its bits, and None is nothing. A kernel's arguments are in
constant memory, where they cost no registers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torchsr.core.kernels.target import device_pointer


@dataclass(frozen=True)
class DeviceArray:
    """Contiguous memory that belongs to a tensor, which must outlive this unless it is the ``owner``."""

    address: int
    dtype: np.dtype
    shape: tuple[int, ...]
    owner: Tensor | None = field(default=None, compare=False, repr=False)


def device_array(tensor: Tensor) -> DeviceArray:
    if not tensor.is_contiguous():
        raise ValueError(f"a kernel takes contiguous tensors on a GPU, but one has the strides {tensor.stride()}")
    dtype = torch.empty(0, dtype=tensor.dtype, device="cpu").numpy().dtype
    return DeviceArray(tensor.data_ptr(), dtype, tuple(tensor.shape), tensor)


def type_of(value: Any) -> Any:
    """Return the numba type that a kernel sees."""
    if isinstance(value, DeviceArray):
        return types.Array(numba.from_dtype(value.dtype), len(value.shape), "C")
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([type_of(part) for part in value], type(value))
    return numba.typeof(value)


def pack(value: Any) -> list[int]:
    if isinstance(value, DeviceArray):
        return [value.address, *value.shape]
    if isinstance(value, tuple):
        return [word for part in value for word in pack(part)]
    return [] if value is None else [int(np.float64(value).view(np.int64) if isinstance(value, float) else value)]


def unpacking(kind: Any) -> Any:
    """Return ``unpack(words, shift)``, which undoes ``pack`` in a kernel, and moves each array on by so many bytes."""

    @intrinsic
    def unpack(_typing: Any, words: Any, shift: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            each = (builder.extract_value(args[0], number) for number in range(len(words)))
            return _unpacked(context, builder, kind, each, args[1])

        return kind(words, types.int64), emit

    return unpack


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any], shift: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_unpacked(context, builder, part, words, shift) for part in kind])
    if kind == types.none:
        return context.get_dummy_value()
    if kind == types.float64:
        return builder.bitcast(next(words), ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    array = context.make_array(kind)(context, builder)
    data = device_pointer(builder, builder.add(next(words), shift), array.data.type)
    shape = [next(words) for _ in range(kind.ndim)]
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
