"""The logarithm of a vector, and the sums that are made of it."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.vector_type import constant, integer_type, lane_by_lane
from torchsr.core.kernels.vectors import fma, load, splat, total

_FRACTION_BITS = 23  # of a float32
_SQRT_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LN_2 = math.log(2)

# From the highest power down. ln(1 + x) / x is interpolated at Chebyshev's points from √½ − 1 to √2 − 1.
_LOG_SERIES = tuple(
    map(
        np.float32,
        (0.08533313, -0.14269258, 0.14977401, -0.16577993, 0.19955933, -0.25001353, 0.33334193, -0.49999997, 1.0),
    )
)


def _whole_exponent(builder: Any, value: Any) -> Any:
    integers = integer_type(value)
    bits = builder.sub(builder.bitcast(value, integers), constant(integers, _SQRT_HALF))
    return builder.ashr(bits, constant(integers, _FRACTION_BITS))


def _exponent_of(builder: Any, value: Any) -> Any:
    return builder.sitofp(_whole_exponent(builder, value), value.type)


def _mantissa_of(builder: Any, value: Any) -> Any:
    integers = integer_type(value)
    power = builder.shl(_whole_exponent(builder, value), constant(integers, _FRACTION_BITS))
    return builder.bitcast(builder.sub(builder.bitcast(value, integers), power), value.type)


@intrinsic
def _mantissa(_typing: Any, value: Any) -> Any:
    """Return m from √½ to √2, such that a positive value is m·2ᵉ with a whole e."""
    return lane_by_lane(_mantissa_of, value)


@intrinsic
def _exponent(_typing: Any, value: Any) -> Any:
    """Return that e."""
    return lane_by_lane(_exponent_of, value)


@inline
def _polynomial(series: tuple[np.float32, ...], x: Any) -> Any:
    result = splat(series[0])
    for coefficient in series[1:]:
        result = fma(result, x, splat(coefficient))
    return result


@inline
def log(value: Any) -> Any:
    """Return the logarithm of positive lanes, and a finite number for 0."""
    x = _mantissa(value) - splat(1)
    return fma(_exponent(value), _LN_2, x * _polynomial(_LOG_SERIES, x))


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
