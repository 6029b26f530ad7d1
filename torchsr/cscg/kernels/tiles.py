"""Like ``torchsr.core.kernels.lanes``, for a choice of 16 or 24 numbers as one value.

The usual 20 clones would leave two values of 16 lanes more than a third empty. A tile's width is given as a tuple of
that length, since numba compiles a kernel once for each length of tuple.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchsr.core.indexing import LANES

_FLOAT, _INT32, _HALF = ir.FloatType(), ir.IntType(32), LANES // 2


def tile_for(clones: int) -> tuple[int, ...]:
    return (0,) * (LANES + _HALF if LANES < clones <= LANES + _HALF else LANES)


class _Tile(types.Type):
    def __init__(self, width: int) -> None:
        # LLVM would take a vector of 24 apart into single numbers.
        self.vectors = [ir.VectorType(_FLOAT, count) for count in ([LANES] if width == LANES else [_HALF] * 3)]
        super().__init__(name=f"Tile{width}")


@register_model(_Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Tile) -> None:
        super().__init__(manager, kind, ir.LiteralStructType(kind.vectors))


def _parts(builder: Any, tile: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, tile, len(tile.type.elements))


def _each(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return code that applies an operation to the corresponding vectors of tiles."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        parts = zip(*(_parts(builder, tile) for tile in args), strict=True)
        return cgutils.make_anonymous_struct(builder, [operation(builder, *vectors) for vectors in parts])

    return emit


def _pointers(context: Any, builder: Any, kinds: Any, args: Any, tile: _Tile) -> list[Any]:
    array = context.make_array(kinds[0])(context, builder, args[0])
    places = zip(cgutils.unpack_tuple(builder, args[1]), kinds[1], strict=True)
    index = [context.cast(builder, place, kind, types.intp) for place, kind in places]
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return [
        builder.bitcast(builder.gep(first, [_INT32(number * vector.count)]), vector.as_pointer())
        for number, vector in enumerate(tile.vectors)
    ]


def _shuffle(builder: Any, vector: Any, order: Any, second: Any = None) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(order)), list(order))
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


@intrinsic
def load(_typing: Any, array: Any, index: Any, width: Any) -> Any:
    """Return the tile that starts at ``array[index]``; ``index`` is a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature.args, args, signature.return_type)
        return cgutils.make_anonymous_struct(builder, [builder.load(pointer, align=4) for pointer in pointers])

    return _Tile(len(width))(array, index, width), emit


@intrinsic
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _pointers(context, builder, signature.args, args, value)
        for vector, pointer in zip(_parts(builder, args[2]), pointers, strict=True):
            builder.store(vector, pointer, align=4)
        return context.get_dummy_value()

    return types.void(array, index, value), emit


@intrinsic
def splat(_typing: Any, number: Any, width: Any) -> Any:
    """Return a tile that has ``number`` everywhere."""

    def emit(_context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = signature.return_type.vectors
        first = builder.insert_element(ir.Constant(vectors[0], None), args[0], _INT32(0))
        return cgutils.make_anonymous_struct(builder, [_shuffle(builder, first, [0] * vectors[0].count)] * len(vectors))

    return _Tile(len(width))(types.float32, width), emit


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c."""

    def operation(builder: Any, *vectors: Any) -> Any:
        kind = vectors[0].type
        signature, name = ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)

    return a(a, b, c), _each(operation)


@intrinsic
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), _each(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def where_above(_typing: Any, test: Any, floor: Any, value: Any) -> Any:
    """Return ``value`` where ``test`` is above ``floor``, and 0 elsewhere."""

    def operation(builder: Any, test: Any, floor: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", test, floor), value, ir.Constant(value.type, None))

    return value(test, floor, value), _each(operation)


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """Return the sum of a tile: of its vectors, and then by adding halves."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, *others = _parts(builder, args[0])
        for other in others:
            vector = builder.fadd(vector, other)
        while half := vector.type.count // 2:
            vector = builder.fadd(*(_shuffle(builder, vector, range(start, start + half)) for start in (0, half)))
        return builder.extract_element(vector, _INT32(0))

    return types.float32(value), emit


@intrinsic
def transpose_square(_typing: Any, source: Any, index: Any, target: Any) -> Any:
    """Copy the 4 × 4 numbers at ``source[block, i, j]``, transposed, to ``target[block, j, i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block, i, j = cgutils.unpack_tuple(builder, args[1])

        def rows(side: int, first: Any, column: Any) -> list[Any]:
            kind = signature.args[side]
            array = context.make_array(kind)(context, builder, args[side])
            places = ([block, builder.add(first, first.type(row)), column] for row in range(4))
            pointers = (cgutils.get_item_pointer(context, builder, kind, array, place) for place in places)
            return [builder.bitcast(pointer, ir.VectorType(_FLOAT, 4).as_pointer()) for pointer in pointers]

        a, b, c, d = (builder.load(pointer, align=4) for pointer in rows(0, i, j))
        upper, lower = _shuffle(builder, a, range(8), b), _shuffle(builder, c, range(8), d)
        for column, pointer in enumerate(rows(2, j, i)):
            builder.store(_shuffle(builder, upper, range(column, 16, 4), lower), pointer, align=4)
        return context.get_dummy_value()

    return types.void(source, types.UniTuple(types.int64, 3), target), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), _each(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(symbol, jit_options={"forceinline": True})
    def on_tiles(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares the two signatures)
        return (lambda a, b: apply(a, b)) if isinstance(a, _Tile) and a == b else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
