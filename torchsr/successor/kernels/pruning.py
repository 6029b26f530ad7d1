"""``SpatialPooler.consolidate`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rows import clear, positives
from torchsr.successor.pooler import LARGEST_FIELD, LIGHTEST, SpatialPooler


class Arrays(NamedTuple):
    weights: np.ndarray
    total: np.ndarray
    frames: np.ndarray
    events: np.ndarray
    stage: np.ndarray
    stage_began: np.ndarray
    youth: np.ndarray
    stages: np.ndarray
    first_field: np.ndarray
    last_field: np.ndarray
    stream: Stream


class Scratch(NamedTuple):
    fields: np.ndarray
    """[unit, number]: each unit's pixels."""
    sizes: np.ndarray
    units: np.ndarray
    waits: np.ndarray
    ranked: np.ndarray


def new_scratch(pooler: SpatialPooler) -> Scratch:
    _, pixels, units = pooler.weights.shape
    fields, sizes, waits = (
        np.zeros((units, pixels), np.uint32),
        np.zeros(units, np.uint32),
        np.zeros(pixels, np.float32),
    )
    return Scratch(fields, sizes, sizes.copy(), waits, waits.copy())


@inline
def _at_rank(values: np.ndarray, rank: int) -> np.float32:
    """Return what would be at ``rank`` if the values were sorted, and leave them in another order (Hoare's FIND)."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if i > rank else high
    return np.float32(values[rank])


@routine
def consolidate(m: Arrays, k: int, room: Scratch) -> None:
    due = m.stage[k] < m.stages[k] and m.frames[k] > m.stage_began[k]
    m.stage[k] += due
    m.youth[k] = np.float32(1) - np.float32(m.stage[k]) / np.float32(m.stages[k])
    if not due:
        return
    m.stage_began[k], weights, youth = m.frames[k], m.weights[k], 1 - m.stage[k] / m.stages[k]
    pixels, units = weights.shape
    last = min(np.float64(m.last_field[k]) * m.events[k] / m.frames[k], LARGEST_FIELD * pixels)
    size, largest = round((np.float64(m.first_field[k]) * pixels) ** youth * max(last, 1) ** (1 - youth)), 0
    clear(room.sizes)
    for pixel in range(pixels):
        for unit in room.units[: positives(weights[pixel], room.units)]:
            room.fields[unit, room.sizes[unit]] = pixel
            room.sizes[unit] += 1
            largest = max(largest, index(room.sizes[unit]))
    for unit in range(units if size < largest else 0):
        field, total, kept = room.fields[unit, : room.sizes[unit]], m.total[k, unit], 0.0
        for number in range(len(field)):
            draw = pair(m.stream, k, field[number] * units + unit + m.stage[k] * weights.size)[0]
            strength = np.float32(2) * (weights[field[number], unit] / total) * np.float32(len(field)) + np.float32(0.1)
            room.ranked[number] = room.waits[number] = -math.log(np.float32(1) - draw) / (strength * strength)
        longest = _at_rank(room.ranked[: len(field)], size - 1) if size < len(field) else np.inf
        for number in range(len(field)):
            own = max(weights[field[number], unit] / total, np.float32(LIGHTEST))
            weights[field[number], unit] = own if room.waits[number] <= longest else 0
            kept += weights[field[number], unit]
        m.total[k, unit] = max(kept, LIGHTEST)
