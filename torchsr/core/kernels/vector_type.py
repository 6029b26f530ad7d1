"""The one vector type of all kernels: so many floats as a single value. ``vectors.py`` has its operations.

A vector is made of equal parts of at most 16 lanes, which LLVM maps to the processor's registers. In a team, each
thread of a group holds one lane of every part.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from torchsr.core.indexing import LANES
from torchsr.core.kernels.team import INT32, Team, by_team

_FLOATS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}


def vector_kind(dtype: Any = np.float32, width: int = LANES) -> tuple[Any, ...]:
    """Return what tells ``load`` and ``splat`` the kind of vector: its zeros, whose type numba knows when compiling."""
    return (dtype(0),) * width


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        self.lanes = math.gcd(width, LANES)  # of a part; LLVM would take a vector of 24 apart into single numbers
        self.parts = width // self.lanes
        super().__init__(name=f"Vector({dtype}, {width})")

    @classmethod
    def like(cls, kind: Any, dtype: Any = types.float32) -> "Vector":
        """Return the type that a ``vector_kind`` or another vector stands for, or by default 16 numbers of a type."""
        if isinstance(kind, Vector):
            return kind
        if isinstance(kind, types.UniTuple):
            return cls(kind.dtype, kind.count)
        return cls(dtype, LANES)

    def held_as(self) -> Any:
        return ir.LiteralStructType([ir.VectorType(_FLOATS[self.dtype], self.lanes)] * self.parts)

    def own_lanes(self, team: Team) -> int:
        """Return how many lanes of a part one thread holds."""
        if team.size == 1:
            return self.lanes
        if team.sharing == 1:
            raise TypeError("a vector cannot be used in a parallel loop; parallel_rows gives it a group of threads")
        return 1

    def first_lanes(self, team: Team, builder: Any) -> list[Any]:
        """Return the first lane that this thread holds of each part."""
        rank = team.rank(builder, self.lanes // self.own_lanes(team))
        return [builder.add(rank, INT32(part * self.lanes)) for part in range(self.parts)]


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.held_as())


def parts_of(builder: Any, vector: Any) -> list[Any]:
    return list(cgutils.unpack_tuple(builder, vector, len(vector.type.elements)))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(order)), list(order)))


def broadcast(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, INT32(0))
    return shuffle(builder, first, first, [0] * count)


def constant(kind: Any, number: float) -> Any:
    """Return a number as a constant of an LLVM type, which may be a vector."""
    return kind([number] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def float_type(value: Any) -> type[np.floating]:
    """Return numpy's type for an LLVM float, or for a vector's lanes."""
    return np.float32 if getattr(value.type, "element", value.type) == ir.FloatType() else np.float64


def integer_type(value: Any) -> Any:
    """Return the LLVM type that holds the bits of a float, or of a vector of them."""
    word = ir.IntType(np.finfo(float_type(value)).bits)
    return ir.VectorType(word, value.type.count) if isinstance(value.type, ir.VectorType) else word


def _each_part(team: Team, builder: Any, *arguments: Any) -> Any:
    *values, operation, kind = arguments
    operands = []
    for value in values:
        if isinstance(value.type, ir.LiteralStructType):
            operands.append(parts_of(builder, value))
        else:
            operands.append([broadcast(builder, value, kind.own_lanes(team))] * kind.parts)
    return cgutils.make_anonymous_struct(builder, [operation(builder, *parts) for parts in zip(*operands, strict=True)])


def lane_by_lane(operation: Callable[..., Any], *given: Any, kind: Vector | None = None) -> Any:
    """Return what an intrinsic does that applies ``operation(builder, *values)`` to vectors, or to single numbers.

    A number beside a vector stands in every lane.
    """
    vectors = {each for each in (*given, kind) if isinstance(each, Vector)}
    if not vectors:
        return given[0](*[given[0]] * len(given)), lambda _context, builder, _signature, args: operation(builder, *args)
    if len(vectors) > 1:
        return None
    result = vectors.pop()

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return by_team(builder, _each_part, result.held_as(), args[: len(given)], operation, result)

    return result(*(each if each == result else result.dtype for each in given)), emit
