"""The logarithm and the exponential of sixteen numbers at once, and the sums that are made of them."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.lanes import fma, load, maximum, splat, total, where_above

_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FRACTION_BITS, _BIAS = 23, 127  # of a float32
_SQRT_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_ROUNDER = 1.5 * 2**_FRACTION_BITS  # adding this rounds a float32 to a whole number
_LN_2, _LN_2_HEAD = math.log(2), 355 / 512  # the head's products with small whole numbers are exact
_LOWEST = -87.0  # e to this power is about the least float32

# From the highest power down. ln(1 + x) / x is interpolated at Chebyshev's points from √½ − 1 to √2 − 1.
_LOG_SERIES = tuple(
    map(
        np.float32,
        (0.08533313, -0.14269258, 0.14977401, -0.16577993, 0.19955933, -0.25001353, 0.33334193, -0.49999997, 1.0),
    )
)
_EXP_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(7, -1, -1))


def _each(number: int) -> Any:
    return ir.Constant(_INTEGERS, [number] * LANES)


@intrinsic
def _frexp(_typing: Any, value: Any) -> Any:
    """Return m from √½ to √2 and a whole e, such that a positive value is m·2ᵉ."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], _INTEGERS)
        exponent = builder.ashr(builder.sub(bits, _each(_SQRT_HALF)), _each(_FRACTION_BITS))
        mantissa = builder.sub(bits, builder.shl(exponent, _each(_FRACTION_BITS)))
        parts = builder.bitcast(mantissa, args[0].type), builder.sitofp(exponent, args[0].type)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), emit


@intrinsic
def _exp2(_typing: Any, whole: Any) -> Any:
    """Return 2 to a whole power from −126 to 127."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        biased = builder.add(builder.fptosi(args[0], _INTEGERS), _each(_BIAS))
        return builder.bitcast(builder.shl(biased, _each(_FRACTION_BITS)), args[0].type)

    return whole(whole), emit


@intrinsic
def where_equal(_typing: Any, a: Any, b: Any, value: Any) -> Any:
    """Return ``value`` in the lanes where a equals b, and 0 in the others."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", *args[:2]), args[2], ir.Constant(args[2].type, None))

    return value(a, b, value), emit


@intrinsic
def largest(_typing: Any, value: Any) -> Any:
    """Return the largest of the lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        vector, half = args[0], LANES // 2
        while half:
            other = builder.shuffle_vector(vector, vector, ir.Constant(_INTEGERS, [n ^ half for n in range(LANES)]))
            vector, half = builder.select(builder.fcmp_ordered(">", vector, other), vector, other), half // 2
        return builder.extract_element(vector, _INTEGERS.element(0))

    return types.float32(value), emit


@inline
def _polynomial(series: tuple[np.float32, ...], x: Any) -> Any:
    result = splat(series[0])
    for coefficient in series[1:]:
        result = fma(result, x, splat(coefficient))
    return result


@inline
def log(value: Any) -> Any:
    """Return the logarithm of positive lanes, and a finite number for 0."""
    mantissa, exponent = _frexp(value)
    x = mantissa - splat(1)
    return fma(exponent, splat(_LN_2), x * _polynomial(_LOG_SERIES, x))


@inline
def exp(value: Any) -> Any:
    """Return the exponential of lanes from −∞ to 0."""
    bounded = maximum(value, splat(_LOWEST))
    whole = fma(bounded, splat(1 / _LN_2), splat(_ROUNDER)) - splat(_ROUNDER)
    rest = fma(whole, splat(_LN_2_HEAD - _LN_2), fma(whole, splat(-_LN_2_HEAD), bounded))
    return where_above(value, _LOWEST, _polynomial(_EXP_SERIES, rest) * _exp2(whole))


@inline
def p_log_p(chances: Any) -> Any:
    return chances * log(chances)


@routine
def entropy(chances: np.ndarray) -> np.float32:
    """Return the entropy of a padded row."""
    sums = splat(0)
    for first in range(0, len(chances), LANES):
        sums = sums - p_log_p(load(chances, (index(first),)))
    return total(sums)
