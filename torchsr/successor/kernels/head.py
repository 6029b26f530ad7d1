"""``LinearHead`` for one agent over a DHTM. Only the rows of believed cells are read."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, routine
from torchsr.core.kernels.rows import add_scaled, clear, dot, positives
from torchsr.dhtm.memory import DHTM


class Arrays(NamedTuple):
    weights: np.ndarray
    rate: np.ndarray
    groups: int


class Scratch(NamedTuple):
    features: np.ndarray
    worth: np.ndarray
    """Each cell's row times the rewards, once it has been needed in this step; until then NaN."""
    cells: np.ndarray
    """Room for a list of them."""


def new_scratch(memory: DHTM) -> Scratch:
    features, worth = (
        np.zeros(length, dtype=np.float32) for length in (memory.groups * memory.columns, memory.features)
    )
    return Scratch(features, worth, np.zeros(memory.features, dtype=np.uint32))


@routine
def apply(m: Arrays, k: int, belief: np.ndarray, scale: np.float32, room: Scratch) -> None:
    """Write a belief's successor features, scaled, to ``features``."""
    clear(room.features)
    for cell in room.cells[: positives(belief[: len(room.cells)], room.cells)]:
        add_scaled(room.features, belief[cell] * scale / np.float32(m.groups), m.weights[k, cell])


@inline
def forget_worth(room: Scratch) -> None:
    for cell in range(len(room.worth)):
        room.worth[cell] = np.nan


@routine
def worth(m: Arrays, k: int, belief: np.ndarray, rewards: np.ndarray, room: Scratch) -> np.float32:
    """Return a belief's successor features times the rewards."""
    total = np.float32(0)
    for cell in room.cells[: positives(belief[: len(room.cells)], room.cells)]:
        if math.isnan(room.worth[cell]):
            room.worth[cell] = dot(m.weights[k, cell], rewards)
        total += belief[cell] * room.worth[cell]
    return total / np.float32(m.groups)


@routine
def learn(m: Arrays, k: int, belief: np.ndarray, target: np.ndarray, room: Scratch) -> None:
    """``features`` holds the head's present answer for the belief, and is used up."""
    error = room.features
    for symbol in range(len(error)):
        error[symbol] = m.rate[k] * (target[symbol] - error[symbol])
    for cell in room.cells[: positives(belief[: len(room.cells)], room.cells)]:
        row, mass = m.weights[k, cell], belief[cell]
        for symbol in range(len(error)):
            row[symbol] = max(row[symbol] + mass * error[symbol], np.float32(0))
