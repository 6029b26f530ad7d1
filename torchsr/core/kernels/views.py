"""Handing a Module's tensors to a kernel."""

from typing import Any

from torch import Tensor, nn


def views(module: nn.Module, kind: Any) -> Any:
    """Return the named tuple ``kind``, filled with numpy views of the Module's own tensors."""

    def view(value: object, field: Any) -> object:
        if isinstance(value, nn.Module):
            return views(value, field)
        return value.numpy() if isinstance(value, Tensor) else value

    return kind(*(view(getattr(module, name), field) for name, field in kind.__annotations__.items()))
