"""``torchsr.core.random`` for one agent inside a kernel."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from torchsr.core.kernels.jit import index, inline, inline_early
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.random import GOLDEN, MIX_1, MIX_2, PRECISION, SLAB

TURN = np.float32(2 * np.pi)


class Stream(NamedTuple):
    """A Module's stream of random numbers, as a kernel gets it."""

    key: np.ndarray


@inline
def pair(stream: Stream, k: int, counter: int) -> tuple[np.float32, np.float32]:
    """Return the two draws that ``Stream.pair`` gives agent k."""
    bits = np.uint64(stream.key[k]) + np.uint64(counter) * np.uint64(GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(MIX_1)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(MIX_2)
    bits ^= bits >> np.uint64(31)
    high, low = np.int32(bits >> np.uint64(40)), np.int32(bits & np.uint64((1 << PRECISION) - 1))
    scale = np.float32(2.0**-PRECISION)
    return np.float32(high) * scale, np.float32(low) * scale


@inline
def entry(stream: Stream, k: int, place: int, size: int) -> np.float32:
    """Return one of ``Stream.entries``."""
    first = place - place % SLAB
    half = (min(size - first, SLAB) + 1) // 2
    second = place - first >= half
    high, low = pair(stream, k, place - half * second)
    return low if second else high


@inline
def normals(stream: Stream, k: int, counter: int) -> tuple[np.float32, np.float32]:
    share, turn = pair(stream, k, counter)
    radius = math.sqrt(np.float32(-2) * math.log(np.float32(1) - share))
    return np.float32(radius * math.cos(TURN * turn)), np.float32(radius * math.sin(TURN * turn))


@inline_early
def choose(weights: np.ndarray, count: int, draw: np.float32) -> int:
    """Pick one of the first ``count`` options in proportion to its weight; the first, if all are zero."""
    total = np.float32(0)
    for option in range(count):
        total += weights[option]
    threshold = draw * total if total > 0 else np.float32(-1)
    choice, running = 0, np.float32(0)
    for option in range(count - 1):
        running += weights[option]
        choice += int(running <= threshold)
    return index(choice)


@intrinsic
def count_bits(_typing: Any, bits: Any) -> Any:
    return bits(bits), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@intrinsic
def trailing_zeros(_typing: Any, bits: Any) -> Any:
    return bits(bits), lambda _context, builder, _signature, args: builder.cttz(args[0], ir.IntType(1)(0))


@inline
def choose_bit(options: int, draw: np.float32, sizes: Sizes) -> int:
    """Pick evenly among the actions whose bits are set; the same pick as ``choose`` makes."""
    if options & (options - 1):
        skipped = int(draw * np.float32(count_bits(options)))
        for option in range(sizes.actions - 1):  # a fixed count, so that there is no branch to mispredict
            options &= options - int(option < skipped)
    return index(trailing_zeros(options))


def any_action(available: int | None, draw: np.float32, sizes: Sizes) -> Any:
    """``torchsr.core.roles.any_action``, inside a kernel only. In an arena, ``available`` is None."""
    raise NotImplementedError


@overload(any_action, jit_options={"forceinline": True, "_nrt": False, "error_model": "numpy"})
def _any_action(available, draw, sizes):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares signatures)
    if available == types.none:
        return lambda available, draw, sizes: TURN * draw
    return lambda available, draw, sizes: choose_bit(available, draw, sizes)
