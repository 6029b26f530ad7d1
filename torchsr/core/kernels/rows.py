"""Sums over rows of any length, in a fixed order.

A row's last vector ends with the row, and so may overlap the one before it.
"""

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.lanes import fma, last_lanes, load_anywhere, nonzero_lanes, splat, store_anywhere, total
from torchsr.core.kernels.random import trailing_zeros


@inline
def clear(row: np.ndarray) -> None:
    for entry in range(len(row)):
        row[entry] = 0


@inline
def copy(row: np.ndarray, source: np.ndarray) -> None:
    for entry in range(len(source)):
        row[entry] = source[entry]


@inline
def add_scaled(row: np.ndarray, scale: np.float32, other: np.ndarray) -> None:
    if len(row) < LANES:
        for entry in range(len(row)):
            row[entry] += scale * other[entry]
        return
    end = (index(len(row) - LANES),)
    last = fma(splat(scale), load_anywhere(other, end), load_anywhere(row, end))
    for first in range(0, end[0], LANES):
        at = (index(first),)
        store_anywhere(row, at, fma(splat(scale), load_anywhere(other, at), load_anywhere(row, at)))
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
        sums = fma(load_anywhere(row, (index(first),)), load_anywhere(other, (index(first),)), sums)
    return np.float32(total(sums))


@inline
def summed(row: np.ndarray) -> np.float32:
    whole, sums = len(row) - len(row) % LANES, splat(0)
    for first in range(0, whole, LANES):
        sums = sums + load_anywhere(row, (index(first),))
    result: np.float32 = total(sums)
    for entry in range(whole, len(row)):
        result += row[index(entry)]
    return result


@routine
def positives(row: np.ndarray, found: np.ndarray) -> int:
    """List the entries above 0 of a row that has none below, and return how many. Runs of zeros cost little."""
    count = 0
    for first in range(0, len(row), LANES):
        bits = nonzero_lanes(load_anywhere(row, (index(first),))) if first + LANES <= len(row) else 0
        for entry in range(len(row) - first if first + LANES > len(row) else 0):
            bits |= int(row[index(first + entry)] != 0) << entry
        if bits == (1 << LANES) - 1:
            for entry in range(LANES):
                found[index(count) + entry] = first + entry
            count, bits = count + LANES, 0
        while bits:
            found[index(count)], bits = first + trailing_zeros(bits), bits & (bits - 1)
            count += 1
    return count
