"""``Scores`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.successor.scores import HORIZON, LEAST_CHANCE


class Arrays(NamedTuple):
    sums: np.ndarray
    counts: np.ndarray
    expected: np.ndarray
    frequencies: np.ndarray
    forecasts: np.ndarray
    age: np.ndarray
    episodes: np.ndarray
    map_from: np.ndarray
    visits: np.ndarray
    maps: np.ndarray
    averaged: bool


@routine
def note_observation(m: Arrays, k: int, symbols: np.ndarray) -> None:
    """The memory has left its prediction in ``expected``."""
    observations = np.float32(m.counts[k, 0] + m.expected.shape[2])
    for name in parallel(min(m.age[k] + 3, m.sums.shape[1])):
        surprise = np.float32(0)
        for variable in range(len(symbols)):
            symbol = symbols[variable]
            chance = (
                m.expected[k, variable, symbol] if name == 0 else m.forecasts[k, max(name - 2, 0), variable, symbol]
            )
            if name == 1:
                chance = np.float32(m.frequencies[k, variable, symbol] + 1) / observations
            surprise -= math.log(max(chance, np.float32(LEAST_CHANCE)))
        m.sums[k, name] += surprise / np.float32(len(symbols))
        m.counts[k, name] += 1
    for variable in parallel(len(symbols)):
        m.frequencies[k, variable, symbols[variable]] += 1
    m.age[k] += 1


@routine
def note_plan(m: Arrays, k: int, future: np.ndarray, values: tuple[np.float32, np.float32], places: np.ndarray) -> None:
    forecasts, (_, variables, symbols) = m.forecasts[k], m.expected.shape
    for variable in parallel_rows(variables):
        for back in range(HORIZON - 1):
            for symbol in parallel(symbols):
                forecasts[HORIZON - 1 - back, variable, symbol] = forecasts[HORIZON - 2 - back, variable, symbol]
        own, total = future[variable * symbols :], np.float32(0)
        for symbol in range(symbols):
            total += own[symbol]
        lift, total = (np.float32(0), total) if total > 0 else (np.float32(1), np.float32(symbols))
        for symbol in parallel(symbols):
            forecasts[0, variable, symbol] = (own[symbol] + lift) / total
    for number in parallel(len(places) if m.episodes[k] >= m.map_from[k] else 0):
        place = index(places[number])
        m.visits[k, place] += 1
        share = np.float32(1) / np.float32(m.visits[k, place] if m.averaged else 1)
        for kind in range(2):
            m.maps[k, kind, place] += share * (values[kind] - m.maps[k, kind, place])
