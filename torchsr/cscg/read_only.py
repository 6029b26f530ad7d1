"""A sparse graph's transitions written out in full. They are a copy, so a change to them would be lost."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsr.core.errors import UserError

REFUSAL = (
    "the transitions of a sparse graph are a copy, so changing them would not change the memory. "
    "Make it with sparse=False to change them, or take transitions.clone() to work on a copy."
)


class ReadOnly(Tensor):
    """Its views are read-only too. Anything else that is computed from it is a plain tensor."""

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        guarded = list(_guarded([*args, *kwargs.values()]))
        with torch._C.DisableTorchFunctionSubclass():
            versions = [own._version for own in guarded]
            result = func(*args, **kwargs)
            if versions != [own._version for own in guarded]:
                raise UserError(REFUSAL)
            return _protected(result, {own.untyped_storage().data_ptr() for own in guarded})

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def _guarded(given: Any) -> Iterator[ReadOnly]:
    if isinstance(given, ReadOnly):
        yield given
    elif isinstance(given, list | tuple):
        for own in given:
            yield from _guarded(own)


def _protected(result: Any, storages: set[int]) -> Any:
    if type(result) in (list, tuple):
        return type(result)(_protected(own, storages) for own in result)
    if isinstance(result, np.ndarray):
        result.flags.writeable = False
    elif isinstance(result, Tensor) and not result.is_sparse and result.untyped_storage().data_ptr() in storages:
        return result.as_subclass(ReadOnly)
    return result


def read_only(table: Tensor) -> Tensor:
    with torch.inference_mode(False):  # a tensor that was made in that mode does not count its changes
        return (table.clone() if table.is_inference() else table).as_subclass(ReadOnly)
