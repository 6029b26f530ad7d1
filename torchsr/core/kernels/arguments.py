"""Handing named tuples of arrays to a CUDA kernel, as one flat row of 64-bit words.

An array is its address and then its shape, a number is its bits, and None is nothing. A kernel's arguments are in
constant memory, where they cost no registers.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torchsr.core.kernels.target import device_pointer
from torchsr.core.kernels.team import Team, by_team, chip_pointer


@dataclass(frozen=True)
class DeviceArray:
    """Contiguous memory that belongs to a tensor, which must outlive this unless it is the ``owner``."""

    address: int
    dtype: np.dtype
    shape: tuple[int, ...]
    owner: Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def nbytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape)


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


def arrays_of(value: Any) -> Iterator[DeviceArray]:
    """Yield the arrays in the order in which they are packed."""
    if isinstance(value, DeviceArray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from arrays_of(part)


def table_pointer(team: Team, builder: Any, address: Any, k: Any, agent_bytes: Any, kind: Any, place: int) -> Any:
    """Only agent k's part of a table is on the chip, so the table is taken to begin k parts before that."""
    if place not in team.tables_on_chip:
        return device_pointer(builder, address, kind)
    own = builder.ptrtoint(chip_pointer(builder, address, kind), address.type)
    return builder.inttoptr(builder.sub(own, builder.mul(k, agent_bytes)), kind)


def scratch_pointer(team: Team, builder: Any, address: Any, shift: Any, _row_bytes: Any, kind: Any, place: int) -> Any:
    """An agent's scratch lies ``shift`` bytes after the first agent's."""
    if place in team.scratch_on_chip:
        return chip_pointer(builder, address, kind)
    return device_pointer(builder, builder.add(address, shift), kind)


def array_at(context: Any, builder: Any, kind: Any, shape: list[Any], pointer: Callable[[Any, Any], Any]) -> Any:
    """Return a contiguous array. ``pointer`` is given the first stride and the pointer's type."""
    array = context.make_array(kind)(context, builder)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    data = pointer(strides[0], array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def unpacking(kind: Any, pointer_to: Callable[..., Any]) -> Any:
    """Return ``unpack(words, own)``, which undoes ``pack`` in a kernel. ``own`` is passed on to ``pointer_to``."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        words = iter(cgutils.unpack_tuple(builder, args[0]))
        places = itertools.count()

        def unpacked(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [unpacked(part) for part in kind])
            if kind == types.none:
                return context.get_dummy_value()
            if kind == types.float64:
                return builder.bitcast(next(words), ir.DoubleType())
            if not isinstance(kind, types.Array):
                return context.cast(builder, next(words), types.int64, kind)
            address, *shape = itertools.islice(words, 1 + kind.ndim)

            def pointer(stride: Any, result: Any) -> Any:
                return by_team(builder, pointer_to, result, [address, args[1], stride], result, next(places))

            return array_at(context, builder, kind, shape, pointer)

        return unpacked(kind)

    @intrinsic
    def unpack(_typing: Any, words: Any, own: Any) -> Any:
        return kind(words, types.int64), emit

    return unpack
