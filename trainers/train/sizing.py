"""The size of a model's tensors, found without allocating them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

ELEMENTWISE = frozenset(("add", "sub", "mul", "div", "clamp", "__and__", "__or__", "__xor__", "__rshift__"))


def _blank(shape: Any, dtype: torch.dtype | None) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def _result(name: str, func: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """Return the result of one of the operations that constructors are made of; None for any other call."""
    dtype, tensors = kwargs.get("dtype"), [arg for arg in args if isinstance(arg, Tensor)]
    if kwargs.keys() - {"dtype", "min", "max"} or any(isinstance(value, Tensor) for value in kwargs.values()):
        return None
    if not all(tensor.is_meta and not tensor.requires_grad for tensor in tensors):
        return None
    match name, args:
        case "zeros" | "ones", _:
            return torch.empty(*args, dtype=dtype, device="meta")
        case "full", (shape, int() | float() as value):
            return _blank(shape, func((), value, dtype=dtype, device="cpu").dtype)
        case "arange", (int(),) | (int(), int()):
            return _blank(len(range(*args)), dtype or torch.int64)
        case "eye", (int(size),):
            return _blank((size, size), dtype)
        case "zeros_like" | "ones_like" | "full_like", (like, *_):
            return _blank(like.shape, dtype or like.dtype)
        case "fill_" | "__setitem__", (target, *_):
            return target
        case "repeat", (tensor, int(), *_) if len(args) > tensor.dim():
            lengths = [1] * (len(args) - 1 - tensor.dim()) + [*tensor.shape]
            return _blank([length * times for length, times in zip(lengths, args[1:], strict=True)], tensor.dtype)
        case _ if name in ELEMENTWISE:  # single numbers of the same types and ranks give the result's type
            ones = (
                torch.ones([1] * arg.dim(), dtype=arg.dtype, device="cpu") if isinstance(arg, Tensor) else arg
                for arg in args
            )
            return _blank(np.broadcast_shapes(*(tensor.shape for tensor in tensors)), func(*ones, **kwargs).dtype)
    return None


class _Shortcuts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        result = _result(getattr(func, "__name__", ""), func, args, kwargs or {})
        return func(*args, **(kwargs or {})) if result is None else result


@contextmanager
def shapes_only() -> Iterator[None]:
    """Make new tensors on the ``meta`` device, where they have a shape and a type but no memory.

    Torch's own rules for that device import its compiler, which takes as long as a small run. So the commonest
    operations are answered here, and only the others go to torch.
    """
    with torch.device("meta"), _Shortcuts():
        yield
