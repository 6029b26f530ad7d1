"""Exponentials that a loop can take in vectors, where ``math.exp`` would be a call for each number."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.target import multiply_add

ONE = np.float32(1)
_FLOAT, _INT32 = ir.FloatType(), ir.IntType(32)
_LN2 = (0.693359375, math.log(2) - 0.693359375)  # the first has so few bits that a multiple of it is exact
_ROUNDER = 1.5 * 2**23  # a float32 of this size has no fraction, and its last bits are a whole number
_DEGREE = 7


@intrinsic
def exp(_typing: Any, number: Any) -> Any:
    """Return eˣ to about a rounding error, with x held between −87 and 88: 2ⁿ times a Taylor series in x − n ln 2."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_FLOAT] * 3)
        fma, x = cgutils.get_or_insert_function(builder.module, kind, f"{multiply_add(builder)}.f32"), args[0]
        for side, bound in (("<", _FLOAT(-87)), (">", _FLOAT(88))):
            x = builder.select(builder.fcmp_ordered(side, x, bound), bound, x)
        rounded = builder.call(fma, [x, _FLOAT(1 / math.log(2)), _FLOAT(_ROUNDER)])
        whole = builder.fsub(rounded, _FLOAT(_ROUNDER))
        for part in _LN2:
            x = builder.call(fma, [whole, _FLOAT(-part), x])
        series = _FLOAT(1 / math.factorial(_DEGREE))
        for power in reversed(range(_DEGREE)):
            series = builder.call(fma, [series, x, _FLOAT(1 / math.factorial(power))])
        exponent = builder.shl(builder.add(builder.bitcast(rounded, _INT32), _INT32(127)), _INT32(23))
        return builder.fmul(series, builder.bitcast(exponent, _FLOAT))

    return types.float32(types.float32), emit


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
