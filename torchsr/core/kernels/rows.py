"""Primitives for whole rows. Sums have a fixed order.

A row's last vector ends with the row, and so may overlap the one before it.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.parallel import parallel, team_size
from torchsr.core.kernels.random import count_bits, trailing_zeros
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.target import multiply_add
from torchsr.core.kernels.team import INT64, VOID, Team, by_team
from torchsr.core.kernels.vectors import (
    fma,
    last_lanes,
    load,
    load_anywhere,
    nonzero_lanes,
    splat,
    store,
    store_anywhere,
    total,
    where_above,
)

ONE = np.float32(1)
_READ_AHEAD = 8  # the entries that a thread reads before it writes any


@inline
def clear(row: np.ndarray) -> None:
    for entry in parallel(len(row)):
        row[entry] = 0


@inline
def copy(row: np.ndarray, source: np.ndarray) -> None:
    for entry in parallel(len(source)):
        row[entry] = source[entry]


def _blend_entries(team: Team, builder: Any, row: Any, kept: Any, other: Any, added: Any, length: Any) -> None:
    """A GPU's load cannot pass an earlier store, so a plain loop would wait for memory at every entry."""

    def blend_from(entry: Any, more: int) -> None:
        old = builder.load(builder.gep(row, [entry]))
        new = builder.load(builder.gep(other, [entry]))
        if more:
            following = builder.add(entry, INT64(team.sharing), flags=["nuw", "nsw"])
            with builder.if_then(builder.icmp_signed("<", following, length)):
                blend_from(following, more - 1)
        builder.store(multiply_add(builder, added, new, builder.fmul(kept, old)), builder.gep(row, [entry]))

    if team.size == 1:
        return
    first = builder.zext(team.rank(builder), INT64)
    stride = INT64(_READ_AHEAD * team.sharing)
    with team.storing(builder, team.sharing), cgutils.for_range_slice(builder, INT64(0), length, stride) as (start, _):
        entry = builder.add(start, first, flags=["nuw", "nsw"])
        with builder.if_then(builder.icmp_signed("<", entry, length)):
            blend_from(entry, _READ_AHEAD - 1)


@intrinsic
def _blend_in_team(_typing: Any, row: Any, kept: Any, other: Any, added: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, other = (context.make_array(signature.args[n])(context, builder, args[n]).data for n in (0, 2))
        by_team(builder, _blend_entries, VOID, [row, args[1], other, args[3], args[4]])
        return context.get_dummy_value()

    return types.void(row, types.float32, other, types.float32, types.int64), emit


@inline
def blend(row: np.ndarray, kept: np.float32, other: np.ndarray, added: np.float32, sizes: Sizes) -> None:
    """Make one of the model's padded rows ``kept * row + added * other``."""
    if team_size() > 1:
        _blend_in_team(row, kept, other, added, sizes.width)
        return
    for j in range(0, sizes.width, LANES):
        store(row, (j,), fma(added, load(other, (j,)), splat(kept) * load(row, (j,))))


@inline
def add_scaled(row: np.ndarray, scale: np.float32, other: np.ndarray) -> None:
    if len(row) < LANES:
        for entry in parallel(len(row)):
            row[entry] += scale * other[entry]
        return
    if team_size() > 1:
        _blend_in_team(row, ONE, other, scale, len(row))
        return
    end = (index(len(row) - LANES),)
    last = fma(scale, load_anywhere(other, end), load_anywhere(row, end))
    for first in range(0, end[0], LANES):
        at = (index(first),)
        store_anywhere(row, at, fma(scale, load_anywhere(other, at), load_anywhere(row, at)))
    store_anywhere(row, end, last)


@inline
def dot(row: np.ndarray, other: np.ndarray) -> np.float32:
    result = np.float32(0)
    if len(row) < LANES:
        for entry in range(len(row)):
            result += row[entry] * other[entry]
        return result
    end = (index(len(row) - LANES),)
    sums = last_lanes(load_anywhere(row, end) * load_anywhere(other, end), len(row) % LANES)
    for first in range(0, end[0] + 1, LANES):
        sums = fma(load_anywhere(row, (first,)), load_anywhere(other, (first,)), sums)
    return np.float32(total(sums))


@inline
def summed(row: np.ndarray) -> np.float32:
    whole, sums = len(row) - len(row) % LANES, splat(0)
    for first in range(0, whole, LANES):
        sums = sums + load_anywhere(row, (first,))
    result: np.float32 = total(sums)
    for entry in range(whole, len(row)):
        result += row[index(entry)]
    return result


@inline
def list_bits(found: np.ndarray, count: int, first: int, bits: int) -> int:
    """Append ``first`` plus the place of each set bit among sixteen to a list of ``count``; return its new length."""
    if bits == (1 << LANES) - 1:
        for lane in parallel(LANES):
            found[index(count) + lane] = first + lane
        return count + LANES
    if team_size() > 1 and bits:
        for lane in parallel(LANES):
            if bits >> lane & 1:
                found[index(count + count_bits(bits & ((1 << lane) - 1)))] = first + lane
        return int(count + count_bits(bits))
    while bits:
        found[index(count)] = first + trailing_zeros(bits)
        bits &= bits - 1
        count += 1
    return count


@routine
def list_above(row: np.ndarray, floor: np.float32, found: np.ndarray) -> int:
    """List the places of a row's entries above a floor of 0 or more; return how many. Runs of others cost little."""
    count = 0
    for first in range(0, len(row), LANES):
        if first + LANES <= len(row):
            entries = load_anywhere(row, (index(first),))
            bits = nonzero_lanes(where_above(entries, floor, splat(1)))
        else:
            bits = 0
            for entry in range(len(row) - first):
                bits |= int(row[index(first + entry)] > floor) << entry
        count = list_bits(found, count, first, bits)
    return count


@inline
def positives(row: np.ndarray, found: np.ndarray) -> int:
    return list_above(row, np.float32(0), found)
