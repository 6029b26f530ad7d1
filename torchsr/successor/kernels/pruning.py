"""``SpatialPooler.consolidate`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, routine
from torchsr.core.kernels.parallel import parallel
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
    waits: np.ndarray
    """[unit, number], for each of the unit's pixels in turn. Those with the shortest waits survive."""
    sizes: np.ndarray
    met: np.ndarray
    """How many of each unit's pixels a pass has come to."""
    units: np.ndarray
    longest: np.ndarray
    kept: np.ndarray


def new_scratch(pooler: SpatialPooler) -> Scratch:
    _, pixels, units = pooler.weights.shape
    sizes, met, listed = (np.zeros(units, np.uint32) for _ in range(3))
    waits, longest = np.zeros((units, pixels), np.float32), np.zeros(units, np.float32)
    return Scratch(waits, sizes, met, listed, longest, np.zeros(units))


@routine
def _bound_of_least(values: np.ndarray, count: int) -> np.float32:
    """Return a number that only the ``count`` least values, and ties with them, do not exceed. None is below 0.

    Bisection has no branch to mispredict in its passes, which makes it several times as quick as Hoare's FIND.
    """
    low, high = np.float32(-1), np.float32(0)
    for number in range(len(values)):
        high = max(high, values[number])
    while True:
        middle, below = np.float32(0.5) * (low + high), np.int32(0)
        if middle <= low or middle >= high:
            return high
        for number in range(len(values)):
            below = np.int32(below + np.int32(values[number] <= middle))
        if below == count:
            return middle
        low, high = (middle, high) if below < count else (low, middle)


@routine
def _draw_waits(m: Arrays, k: int, room: Scratch) -> None:
    weights, (pixels, units) = m.weights[k], m.weights.shape[1:]
    clear(room.met)
    for pixel in range(pixels):
        for number in parallel(positives(weights[pixel], room.units)):
            unit = room.units[number]
            draw = pair(m.stream, k, pixel * units + unit + m.stage[k] * weights.size)[0]
            own = weights[pixel, unit] / m.total[k, unit]
            strength = np.float32(2) * own * np.float32(room.sizes[unit]) + np.float32(0.1)
            room.waits[unit, room.met[unit]] = -math.log(np.float32(1) - draw) / (strength * strength)
            room.met[unit] += 1


@routine
def _keep_shortest(m: Arrays, k: int, room: Scratch) -> None:
    weights = m.weights[k]
    clear(room.met)
    clear(room.kept)
    for pixel in range(len(weights)):
        for number in parallel(positives(weights[pixel], room.units)):
            unit = room.units[number]
            own = max(weights[pixel, unit] / m.total[k, unit], np.float32(LIGHTEST))
            weights[pixel, unit] = own * np.float32(room.waits[unit, room.met[unit]] <= room.longest[unit])
            room.kept[unit] += weights[pixel, unit]
            room.met[unit] += 1
    for unit in parallel(len(room.kept)):
        m.total[k, unit] = max(room.kept[unit], LIGHTEST)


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
    for pixel in range(pixels):  # every pass follows the weights' order in memory
        row = weights[pixel]
        for unit in parallel(units):
            room.sizes[unit] += row[unit] > 0
    for unit in range(units):
        largest = max(largest, index(room.sizes[unit]))
    if size < largest:
        _draw_waits(m, k, room)
        for unit in parallel(units):
            waits = room.waits[unit, : room.sizes[unit]]
            room.longest[unit] = _bound_of_least(waits, size) if size < len(waits) else np.inf
        _keep_shortest(m, k, room)
