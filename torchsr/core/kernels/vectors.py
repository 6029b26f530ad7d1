"""What kernels do with vectors. By default a vector is sixteen float32 numbers.

LLVM's own vectoriser does poorly on rows of a hundred numbers, and would pick the order of a sum by itself. Here that
order is fixed, and is the same for every team.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from torchsr.core.kernels.target import multiply_add, padded_alignment
from torchsr.core.kernels.team import INT32, INT64, VOID, Team, by_team
from torchsr.core.kernels.vector_type import Vector, broadcast, constant, lane_by_lane, parts_of, shuffle


def entry_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return the address of ``array[index]``, which are an intrinsic's first two arguments."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    places = zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    index = [context.cast(builder, place, kind, types.intp) for place, kind in places]
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


def _part_pointers(team: Team, builder: Any, first: Any, kind: Vector) -> list[Any]:
    part = ir.VectorType(first.type.pointee, kind.own_lanes(team)).as_pointer()
    return [builder.bitcast(builder.gep(first, [lane]), part) for lane in kind.first_lanes(team, builder)]


def _alignment(team: Team, builder: Any, kind: Vector, padded: bool) -> int:
    number: int = kind.dtype.bitwidth // 8
    return min(padded_alignment(builder), number * kind.own_lanes(team)) if padded else number


def _load(team: Team, builder: Any, first: Any, kind: Vector, padded: bool) -> Any:
    alignment = _alignment(team, builder, kind, padded)
    parts = [builder.load(pointer, align=alignment) for pointer in _part_pointers(team, builder, first, kind)]
    return cgutils.make_anonymous_struct(builder, parts)


def _store(team: Team, builder: Any, first: Any, vector: Any, kind: Vector, padded: bool) -> None:
    with team.storing(builder, kind.lanes):
        for part, pointer in zip(parts_of(builder, vector), _part_pointers(team, builder, first, kind), strict=True):
            builder.store(part, pointer, align=_alignment(team, builder, kind, padded))


def _load_and_store(padded: bool) -> tuple[Any, Any]:
    @intrinsic
    def load(_typing: Any, array: Any, index: Any, kind: Any = None) -> Any:
        """Return the vector that starts at ``array[index]``. ``index`` is a tuple, and ``kind`` a ``vector_kind``."""
        result = Vector(array.dtype, Vector.like(kind).width)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = entry_pointer(context, builder, signature, args)
            return by_team(builder, _load, result.held_as(), [first], result, padded)

        return result(array, index, kind or types.none), emit

    @intrinsic
    def store(_typing: Any, array: Any, index: Any, vector: Any) -> Any:
        """Write a vector from ``array[index]`` on."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            by_team(builder, _store, VOID, [entry_pointer(context, builder, signature, args), args[2]], vector, padded)
            return context.get_dummy_value()

        return (types.void(array, index, vector), emit) if array.dtype == vector.dtype else None

    return load, store


load, store = _load_and_store(padded=True)  # in padded rows, at multiples of the vector's width
load_anywhere, store_anywhere = _load_and_store(padded=False)


def _same(_builder: Any, value: Any) -> Any:
    return value


@intrinsic
def splat(_typing: Any, number: Any, kind: Any = None) -> Any:
    """Return ``number`` in every lane. ``kind`` is a ``vector_kind``, or another vector."""
    result = Vector.like(kind)
    _, emit = lane_by_lane(_same, number, kind=result)
    return result(result.dtype, kind or types.none), emit


@intrinsic
def fma(_typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c."""
    return lane_by_lane(multiply_add, a, b, c)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_typing: Any, a: Any, b: Any) -> Any:
    return lane_by_lane(_larger, a, b)


def _where_above(builder: Any, test: Any, floor: Any, value: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, floor), value, value.type(None))


@intrinsic
def where_above(_typing: Any, test: Any, floor: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where ``test`` is above ``floor``, and 0 in the others."""
    return lane_by_lane(_where_above, test, floor, value)


def _where_equal(builder: Any, a: Any, b: Any, value: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, b), value, value.type(None))


@intrinsic
def where_equal(_typing: Any, a: Any, b: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where a equals b, and 0 in the others."""
    return lane_by_lane(_where_equal, a, b, value)


def _define(symbol: Any, operation: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_typing: Any, a: Any, b: Any) -> Any:
        return lane_by_lane(operation, a, b)

    @overload(symbol, jit_options={"forceinline": True})
    def on_vectors(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares the two signatures)
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)


def _compare_lane_numbers(team: Team, builder: Any, comparison: str, lane: Any, kind: Vector) -> list[Any]:
    """Return, for each part, whether its lanes' numbers compare so with ``lane``."""
    count = kind.own_lanes(team)
    numbers = ir.VectorType(INT32, count)(list(range(count)))
    places = (builder.sub(lane, first) for first in kind.first_lanes(team, builder))
    return [builder.icmp_signed(comparison, numbers, broadcast(builder, place, count)) for place in places]


def _plus_one_hot(team: Team, builder: Any, vector: Any, lane: Any, kind: Vector) -> Any:
    parts = zip(_compare_lane_numbers(team, builder, "==", lane, kind), parts_of(builder, vector), strict=True)
    sums = [builder.select(hot, builder.fadd(part, constant(part.type, 1)), part) for hot, part in parts]
    return cgutils.make_anonymous_struct(builder, sums)


@intrinsic
def plus_one_hot(_typing: Any, vector: Any, hot: Any, first: Any) -> Any:
    """Add the lanes from column ``first`` on of a row that is 1 at column ``hot``."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return by_team(builder, _plus_one_hot, vector.held_as(), [args[0], builder.sub(args[1], args[2])], vector)

    return vector(vector, types.int32, types.int32), emit


def _lanes_from(team: Team, builder: Any, vector: Any, lane: Any, kind: Vector) -> Any:
    parts = zip(_compare_lane_numbers(team, builder, ">=", lane, kind), parts_of(builder, vector), strict=True)
    return cgutils.make_anonymous_struct(builder, [builder.select(kept, part, part.type(None)) for kept, part in parts])


@intrinsic
def last_lanes(_typing: Any, vector: Any, count: Any) -> Any:
    """Return the last ``count`` lanes of a vector, and 0 in the others."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = builder.sub(INT32(vector.width), args[1])
        return by_team(builder, _lanes_from, vector.held_as(), [args[0], first], vector)

    return vector(vector, types.int32), emit


def _as_bits(team: Team, builder: Any, flags: list[Any], kind: Vector) -> Any:
    result = INT64(0)
    for number, part in enumerate(flags):
        if team.size == 1:
            bits = builder.bitcast(part, ir.IntType(kind.lanes))
        else:
            bits = builder.trunc(team.ballot(builder, builder.extract_element(part, INT32(0))), ir.IntType(kind.lanes))
        result = builder.or_(result, builder.shl(builder.zext(bits, INT64), INT64(number * kind.lanes)))
    return result


def _nonzero_lanes(team: Team, builder: Any, vector: Any, kind: Vector) -> Any:
    flags = [builder.fcmp_unordered("!=", part, part.type(None)) for part in parts_of(builder, vector)]
    return _as_bits(team, builder, flags, kind)


@intrinsic
def nonzero_lanes(_typing: Any, vector: Any) -> Any:
    """Return a bit for each of at most 64 lanes, which is set unless the lane is 0."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return by_team(builder, _nonzero_lanes, INT64, args, vector)

    return (types.int64(vector), emit) if vector.width <= INT64.width else None


def _true_lanes(team: Team, builder: Any, first: Any, kind: Vector) -> Any:
    parts = [builder.load(pointer, align=1) for pointer in _part_pointers(team, builder, first, kind)]
    return _as_bits(team, builder, [builder.icmp_unsigned("!=", part, part.type(None)) for part in parts], kind)


@intrinsic
def true_lanes(_typing: Any, array: Any, index: Any) -> Any:
    """Return the sixteen booleans that start at ``array[index]`` as bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = entry_pointer(context, builder, signature, args)
        return by_team(builder, _true_lanes, INT64, [first], Vector.like(None))

    return types.int64(array, index), emit


def _fold(team: Team, builder: Any, vector: Any, operation: Callable[..., Any], kind: Vector) -> Any:
    """Combine the parts in turn, and then halves. Every thread of a group ends with the result."""
    part = functools.reduce(functools.partial(operation, builder), parts_of(builder, vector))
    own = kind.own_lanes(team)
    while half := part.type.count // 2:
        low = shuffle(builder, part, part, range(half))
        high = shuffle(builder, part, part, range(half, 2 * half))
        part = operation(builder, low, high)
    number = builder.extract_element(part, INT32(0))
    threads = kind.lanes // own
    while threads := threads // 2:
        number = operation(builder, number, team.exchange(builder, number, threads))
    return number


def _folding(operation: Callable[..., Any], vector: Vector) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return by_team(builder, _fold, context.get_value_type(vector.dtype), args, operation, vector)

    return vector.dtype(vector), emit


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""
    return _folding(ir.IRBuilder.fadd, vector)


@intrinsic
def largest(_typing: Any, vector: Any) -> Any:
    """Return the largest of the lanes."""
    return _folding(_larger, vector)


def _totals(team: Team, builder: Any, *arguments: Any) -> Any:
    *vectors, kind = arguments
    if kind.parts > 1 or kind.own_lanes(team) < len(vectors):
        return cgutils.pack_array(builder, [_fold(team, builder, each, ir.IRBuilder.fadd, kind) for each in vectors])

    def fold_two(left: Any, right: Any, half: int) -> Any:
        low = [lane for lane in range(2 * kind.lanes) if not lane & half]
        high = [lane + half for lane in low]
        return builder.fadd(shuffle(builder, left, right, low), shuffle(builder, left, right, high))

    a, b, c, d = (builder.extract_value(each, 0) for each in vectors)
    half = quarter = kind.lanes // 4
    sums = fold_two(fold_two(a, b, 2 * quarter), fold_two(c, d, 2 * quarter), quarter)
    while half := half // 2:
        sums = builder.fadd(sums, shuffle(builder, sums, sums, [lane ^ half for lane in range(kind.lanes)]))
    firsts = range(0, kind.lanes, quarter)
    return cgutils.pack_array(builder, [builder.extract_element(sums, INT32(lane)) for lane in firsts])


@intrinsic
def totals(_typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the ``total`` of four vectors, to the same bit. One thread needs only half the instructions for that."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return by_team(builder, _totals, context.get_value_type(signature.return_type), args, a)

    return types.UniTuple(a.dtype, 4)(a, a, a, a), emit
