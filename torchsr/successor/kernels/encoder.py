"""``EventCamera`` and ``SpatialPooler`` for one agent."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import apart, index, inline, routine
from torchsr.core.kernels.parallel import parallel, team_sum
from torchsr.core.kernels.rows import add_scaled, clear, list_bits
from torchsr.core.kernels.vectors import true_lanes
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


class Scratch(NamedTuple):
    listed: np.ndarray
    """Room for a list of pixels."""
    overlaps: np.ndarray


def new_scratch(places: int, units: int) -> Scratch:
    return Scratch(np.zeros(places, np.uint32), np.zeros(units, np.float32))


@inline
def _brighter(now: Any, before: Any) -> Any:
    return np.uint8(max(now, before) - before)


@routine
def _film(m: Camera, k: int, frame: np.ndarray, first: bool) -> None:
    earlier, pixels, brightening = m.noise[k] if first else m.previous[k], frame.flat, 0
    previous, events = m.previous[k], m.events[k]
    for pixel in parallel(len(events)):
        brightening += _brighter(pixels[pixel], earlier[pixel])
    mean = team_sum(brightening) // len(events)
    for pixel in parallel(len(events)):
        events[pixel] = _brighter(pixels[pixel], earlier[pixel]) > mean
    for pixel in parallel(len(events)):
        previous[pixel] = pixels[pixel]


@routine
def list_places(camera: Any, k: int, room: Scratch, state: int) -> int:
    """List the pixels that have events, or in a world of numbered states the state; return how many."""
    if camera is None:  # numba decides this when it compiles
        room.listed[0] = state
        return 1
    events, count = camera.events[k], 0
    for first in range(0, len(events), LANES):
        bits = true_lanes(events, (index(first),)) if first + LANES <= len(events) else 0
        for pixel in range(len(events) - first if first + LANES > len(events) else 0):
            bits |= int(events[index(first + pixel)]) << pixel
        count = list_bits(room.listed, count, first, bits)
    return count


@routine
def _pool(m: Pooler, k: int, events: np.ndarray, overlaps: np.ndarray, winners: np.ndarray) -> None:
    clear(overlaps)
    for pixel in events:
        add_scaled(overlaps, ONE, m.weights[k, pixel])
    most = ONE + m.boost[k] * m.youth[k]
    for variable in parallel(len(winners)):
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
def _learn(m: Pooler, k: int, events: np.ndarray, winners: np.ndarray) -> None:
    weights, rate = m.weights[k], m.rate[k] * (np.float32(ADULT_RATE) + np.float32(1 - ADULT_RATE) * m.youth[k])
    for variable in parallel(len(winners)):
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


def copy_parts(frame: Any, wanted: bool, symbols: Any) -> None:
    """Inside a kernel only: make an observation's parts the symbols, in a world that has any."""
    raise NotImplementedError


@overload(copy_parts, jit_options={"_nrt": False})
def _copy_parts(frame, wanted, symbols):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    def copy(frame, wanted, symbols):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        for part in parallel(len(frame) if wanted else 0):
            symbols[part] = frame[part]

    return copy if isinstance(frame, types.Array) and frame.ndim == 1 else lambda frame, wanted, symbols: None


@apart
def encode(
    camera: Any, pooler: Any, k: int, room: Scratch, frame: Any, first: bool, online: bool, symbols: Any
) -> None:
    """Write a frame's symbols. A numbered state is its own."""
    if camera is not None:
        _film(camera, k, frame, first)
        events = room.listed[: list_places(camera, k, room, 0)]
        _pool(pooler, k, events, room.overlaps, symbols)
        if online:
            _learn(pooler, k, events, symbols)
