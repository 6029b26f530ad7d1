"""The exponential, of a vector or of numbers that a loop can take in vectors, where ``math.exp`` would be a call."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.target import multiply_add
from torchsr.core.kernels.vector_type import constant, float_type, integer_type, lane_by_lane

ONE = np.float32(1)
EXPONENTS: dict[Any, tuple[int, int]] = {np.float32: (-87, 88), np.float64: (-708, 709)}
"""Between these, eˣ is a normal number of each type."""
_DEGREES: dict[Any, int] = {np.float32: 7, np.float64: 13}
# ln 2 as a head, with so few bits that its multiples are exact, and the rest.
_LN_2 = (355 / 512, -2.1219444005469058277e-4)


def _exp(builder: Any, x: Any) -> Any:
    """Return 2ⁿ times a Taylor series in x − n ln 2."""
    dtype = float_type(x)
    limits = np.finfo(dtype)
    floats = x.type
    integers = integer_type(x)
    for side, exponent in zip("<>", EXPONENTS[dtype], strict=True):
        bound = constant(floats, exponent)
        x = builder.select(builder.fcmp_ordered(side, x, bound), bound, x)
    rounder = constant(floats, 1.5 * 2**limits.nmant)  # a float of this size has no fraction, and n in its last bits
    rounded = multiply_add(builder, x, constant(floats, 1 / math.log(2)), rounder)
    whole = builder.fsub(rounded, rounder)
    for part in _LN_2:
        x = multiply_add(builder, whole, constant(floats, -part), x)
    series = constant(floats, 1 / math.factorial(_DEGREES[dtype]))
    for power in reversed(range(_DEGREES[dtype])):
        series = multiply_add(builder, series, x, constant(floats, 1 / math.factorial(power)))
    biased = builder.add(builder.bitcast(rounded, integers), constant(integers, limits.maxexp - 1))
    return builder.fmul(series, builder.bitcast(builder.shl(biased, constant(integers, limits.nmant)), floats))


@intrinsic
def exp(_typing: Any, x: Any) -> Any:
    """Return eˣ to about a rounding error, with x held between the ``EXPONENTS`` of its type."""
    return lane_by_lane(_exp, x)


@inline
def sigmoid(x: np.float32) -> np.float32:
    return np.float32(ONE / (ONE + exp(-x)))


@inline
def tanh(x: np.float32) -> np.float32:
    return np.float32(ONE - np.float32(2) / (ONE + exp(x + x)))


@inline
def symexp(x: np.float32) -> np.float32:
    size = np.float32(exp(abs(x)) - ONE)
    return size if x >= 0 else -size
