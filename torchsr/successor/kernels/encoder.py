"""``EventCamera`` and ``SpatialPooler`` for one agent."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.rows import add_scaled, clear
from torchsr.successor.pooler import ADULT_RATE, DAMPING, HEAVIEST, LIGHTEST, TIE_BREAK

ONE = np.float32(1)


class Camera(NamedTuple):
    noise: np.ndarray
    previous: np.ndarray
    events: np.ndarray


class Pooler(NamedTuple):
    weights: np.ndarray
    total: np.ndarray
    wins: np.ndarray
    frames: np.ndarray
    events: np.ndarray
    rate: np.ndarray
    boost: np.ndarray
    youth: np.ndarray
    symbols: int


@inline
def _brighter(now: Any, before: Any) -> Any:
    return np.uint8(max(now, before) - before)


@routine
def film(m: Camera, k: int, frame: np.ndarray, first: bool) -> None:
    earlier, pixels, brightening = m.noise[k] if first else m.previous[k], frame.flat, 0
    previous, events = m.previous[k], m.events[k]
    for pixel in range(len(events)):
        brightening += _brighter(pixels[pixel], earlier[pixel])
    mean = brightening // len(events)
    for pixel in range(len(events)):
        events[pixel] = _brighter(pixels[pixel], earlier[pixel]) > mean
    for pixel in range(len(events)):
        previous[pixel] = pixels[pixel]


@inline
def listed(events: np.ndarray, room: np.ndarray) -> int:
    """Write the pixels that have events to ``room``, and return their number."""
    count = 0
    for pixel in range(len(events)):
        if events[pixel]:
            room[index(count)] = pixel
            count += 1
    return count


@routine
def pool(m: Pooler, k: int, events: np.ndarray, overlaps: np.ndarray, winners: np.ndarray) -> None:
    clear(overlaps)
    for pixel in events:
        add_scaled(overlaps, ONE, m.weights[k, pixel])
    most = ONE + m.boost[k] * m.youth[k]
    for variable in range(len(winners)):
        winners[variable], best = 0, np.float32(0)
        for symbol in range(m.symbols):
            unit = index(variable * m.symbols + symbol)
            score = overlaps[unit] / m.total[k, unit]
            if score * most > best:  # or no boost could make it win
                if most > 1:
                    often = np.float32((m.wins[k, unit] + 1) * m.symbols) / np.float32(m.frames[k] + m.symbols)
                    score *= most ** math.tanh(math.log(often) / np.float32(-3))
                score *= ONE - np.float32(TIE_BREAK) * np.float32(symbol)
                if score > best:
                    winners[variable], best = symbol, score


@routine
def learn(m: Pooler, k: int, events: np.ndarray, winners: np.ndarray) -> None:
    weights, rate = m.weights[k], m.rate[k] * (np.float32(ADULT_RATE) + np.float32(1 - ADULT_RATE) * m.youth[k])
    for variable in range(len(winners)):
        unit, count = index(variable * m.symbols + winners[variable]), 0
        for pixel in events:
            count += weights[pixel, unit] > 0
        gain = m.total[k, unit] * rate / (np.float32(count) + np.float32(DAMPING))
        for pixel in events:
            if weights[pixel, unit] > 0:
                weights[pixel, unit] += gain
        m.total[k, unit] += gain * np.float32(count)
        m.wins[k, unit] += count > 0
        if m.total[k, unit] > HEAVIEST:
            for pixel in range(len(weights)):
                if weights[pixel, unit] > 0:
                    weights[pixel, unit] = max(weights[pixel, unit] / m.total[k, unit], np.float32(LIGHTEST))
            m.total[k, unit] = 1
    m.frames[k] += 1
    m.events[k] += len(events)
