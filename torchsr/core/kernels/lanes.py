"""Sixteen float32 numbers as one value inside a kernel.

LLVM maps them to whatever vector registers the processor has. Its own vectoriser does poorly on rows of a hundred
numbers, and would pick the order of a sum by itself; here that order is fixed.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchsr.core.indexing import LANES
from torchsr.core.kernels.target import multiply_add, padded_alignment

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    parts = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    index = [context.cast(builder, part, kind, types.intp) for part, kind in parts]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), _VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), list(order)))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * LANES)


def _load_and_store(alignment: Callable[[Any], int]) -> tuple[Any, Any]:
    @intrinsic
    def load(_typing: Any, array: Any, index: Any) -> Any:
        """Return the lanes that start at ``array[index]``; ``index`` is a tuple."""
        return _lanes(array, index), lambda *call: call[1].load(_pointer(*call), align=alignment(call[1]))

    @intrinsic
    def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
        """Write lanes from ``array[index]`` on."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.store(args[2], _pointer(context, builder, signature, args), align=alignment(builder))
            return context.get_dummy_value()

        return types.void(array, index, value), emit

    return load, store


load, store = _load_and_store(padded_alignment)  # in padded rows, at multiples of LANES
load_anywhere, store_anywhere = _load_and_store(lambda _builder: 4)


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask for the lanes at ``array[index]`` to be brought near, without waiting for them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_pointer(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INT32] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])  # to read, at the second level, data
        return context.get_dummy_value()

    return types.void(array, index), emit


@intrinsic
def splat(_typing: Any, number: Any) -> Any:
    """Return ``number`` in every lane."""
    return _lanes(types.float32), lambda _context, builder, _signature, args: _broadcast(builder, args[0])


@intrinsic
def plus_one_hot(_typing: Any, value: Any, hot: Any, first: Any) -> Any:
    """Add the lanes from column ``first`` on of a row that is 1 at column ``hot``."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        columns = builder.add(
            _broadcast(builder, args[2]), ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
        )
        raised = builder.fadd(args[0], ir.Constant(_VECTOR, [1.0] * LANES))
        return builder.select(builder.icmp_signed("==", _broadcast(builder, args[1]), columns), raised, args[0])

    return _lanes(value, types.int32, types.int32), emit


@intrinsic
def last_lanes(_typing: Any, value: Any, count: Any) -> Any:
    """Return the last ``count`` lanes of ``value``, and 0 in the others."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        from_end = ir.Constant(ir.VectorType(_INT32, LANES), list(reversed(range(LANES))))
        return builder.select(builder.icmp_signed("<", from_end, _broadcast(builder, args[1])), args[0], _VECTOR(None))

    return _lanes(value, types.int32), emit


@intrinsic
def nonzero_lanes(_typing: Any, value: Any) -> Any:
    """Return a bit for each lane, which is set unless it is 0."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", args[0], _VECTOR(None)), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(value), emit


@intrinsic
def true_lanes(_typing: Any, array: Any, index: Any) -> Any:
    """Return the booleans that start at ``array[index]`` as bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), LANES)
        flags = builder.load(builder.bitcast(_pointer(context, builder, signature, args), kind.as_pointer()), align=1)
        bits = builder.bitcast(builder.icmp_unsigned("!=", flags, kind(None)), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(array, index), emit


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"{multiply_add(builder)}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return _lanes(a, b, c), emit


@intrinsic
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _lanes(a, b), emit


@intrinsic
def where_above(_typing: Any, test: Any, floor: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where ``test`` is above the number ``floor``, and 0 in the others."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], _broadcast(builder, args[1]))
        return builder.select(above, args[2], ir.Constant(_VECTOR, None))

    return _lanes(test, types.float32, value), emit


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """Return the sum of the lanes, by adding halves."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, half = args[0], LANES // 2
        while half:
            vector = builder.fadd(*(_shuffle(builder, vector, range(start, start + half)) for start in (0, half)))
            half //= 2
        return builder.extract_element(vector, _INT32(0))

    return types.float32(value), emit


@intrinsic
def totals(_typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the ``total`` of four values, to the same bit, in half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(left: Any, right: Any, half: int) -> Any:
            low = [lane for lane in range(2 * LANES) if not lane & half]
            orders = (ir.Constant(ir.VectorType(_INT32, LANES), [lane + by for lane in low]) for by in (0, half))
            return builder.fadd(*(builder.shuffle_vector(left, right, order) for order in orders))

        vector = fold(fold(args[0], args[1], 8), fold(args[2], args[3], 8), 4)
        for half in (2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [lane ^ half for lane in range(LANES)]))
        sums = [builder.extract_element(vector, _INT32(lane)) for lane in range(0, LANES, 4)]
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.float32, 4)(a, b, c, d), emit


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        return _lanes(a, b), lambda _context, builder, _signature, args: getattr(builder, instruction)(*args)

    @overload(symbol, jit_options={"forceinline": True})
    def on_lanes(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares the two signatures)
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
