"""Sums over rows of any length, in a fixed order."""

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.lanes import fma, load_anywhere, splat, store_anywhere, total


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
    whole = len(row) - len(row) % LANES
    for first in range(0, whole, LANES):
        at = (index(first),)
        store_anywhere(row, at, fma(splat(scale), load_anywhere(other, at), load_anywhere(row, at)))
    for entry in range(whole, len(row)):
        row[index(entry)] += scale * other[index(entry)]


@inline
def dot(row: np.ndarray, other: np.ndarray) -> np.float32:
    whole, sums = len(row) - len(row) % LANES, splat(0)
    for first in range(0, whole, LANES):
        sums = fma(load_anywhere(row, (index(first),)), load_anywhere(other, (index(first),)), sums)
    result: np.float32 = total(sums)
    for entry in range(whole, len(row)):
        result += row[index(entry)] * other[index(entry)]
    return result


@routine
def positives(row: np.ndarray, found: np.ndarray) -> int:
    """List the entries above 0 of a row that has none below, and return how many. Runs of zeros cost little."""
    count = 0
    for first in range(0, len(row), LANES):
        if first + LANES > len(row) or total(load_anywhere(row, (index(first),))) > 0:
            for entry in range(first, min(first + LANES, len(row))):
                found[index(count)] = entry
                count += row[index(entry)] > 0
    return count
