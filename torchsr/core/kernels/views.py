"""Handing a Module's tensors to a kernel."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchsr.core.kernels.parts import Part, kernel_of


def views(module: nn.Module, kind: Any, view_of: Callable[[Tensor], object] = Tensor.numpy) -> Any:
    """Return the named tuple ``kind``, filled with views of the Module's own tensors: by default numpy's."""

    def view(value: object, field: Any) -> object:
        if isinstance(value, nn.Module):
            return views(value, kernel_of(value).Arrays if field is Part else field, view_of)
        return view_of(value.detach()) if isinstance(value, Tensor) else value

    return kind(*(view(getattr(module, name), field) for name, field in kind.__annotations__.items()))
