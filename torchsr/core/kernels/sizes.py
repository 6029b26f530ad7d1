"""The sizes that a kernel is compiled for.

They travel in an argument's *type*. As plain numbers they would be unknown while each helper is optimised, before it
is inlined, and its short loops would never be unrolled.
"""

from dataclasses import dataclass
from typing import Any

from numba import types
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model, typeof_impl

from torchsr.core.kernels.target import row_width


@dataclass(frozen=True)
class Sizes:
    """The sizes that a kernel is compiled for. Inside it, they are constants."""

    actions: int
    outcomes: int = 1
    """Of an action, in the world's tables."""
    width: int = 0
    """Of the model's padded rows."""
    slots: int = 0
    """Of its memory of outcomes; 0 if it has none."""


class _SizesType(types.Dummy):
    def __init__(self, sizes: Sizes) -> None:
        self.sizes = sizes
        super().__init__(name=repr(sizes))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _SizesType

    def generic_resolve(self, kind: _SizesType, name: str) -> Any:
        return types.int64 if hasattr(kind.sizes, name) else None


@lower_getattr_generic(_SizesType)
def _attribute(context: Any, builder: Any, kind: _SizesType, value: Any, name: str) -> Any:
    if name == "width":
        return row_width(builder, kind.sizes.width, builder.ptrtoint(value, context.get_value_type(types.int64)))
    return context.get_constant(types.int64, getattr(kind.sizes, name))


@intrinsic
def with_width(_typing: Any, sizes: Any, width: Any) -> Any:
    """Return the sizes with a width as their value, for a target that does not take it from their type."""
    return sizes(sizes, types.int64), lambda _context, builder, _signature, args: builder.inttoptr(
        args[1], args[0].type
    )


register_model(_SizesType)(models.OpaqueModel)
typeof_impl.register(Sizes)(lambda sizes, _context: _SizesType(sizes))
lower_constant(_SizesType)(lambda context, _builder, _kind, _sizes: context.get_dummy_value())
