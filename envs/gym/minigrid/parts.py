"""A MiniGrid observation as its parts: a symbol for each cell of the view, and one for the direction."""

import itertools
from typing import Any

import numpy as np

from torchsr.envs.gym.minigrid.cells import EMPTY, ENCODING, GOAL, LAVA, RIGHT_END, UNSEEN, WALL

DIRECTIONS = 4
USUAL_SYMBOLS = RIGHT_END  # all that can be seen in Empty and in the batched tasks
OBJECTS, COLOURS, STATES = 11, 6, 3  # the sizes of MiniGrid's three channels
DOOR, KEY, BALL, BOX = range(4, 8)  # its numbers for objects


def _symbols() -> np.ndarray:
    """Return [object, colour, state]. Colour tells apart only the things that can be opened or carried."""
    table = np.full((OBJECTS, COLOURS, STATES), -1)
    for kind in (UNSEEN, EMPTY, WALL, GOAL, LAVA):
        table[ENCODING[kind, 0]] = kind
    table[tuple(ENCODING[:USUAL_SYMBOLS].T)] = np.arange(USUAL_SYMBOLS)
    things = [*itertools.product([DOOR], range(COLOURS), range(STATES))]
    for code in [*things, *itertools.product([KEY, BALL, BOX], range(COLOURS), [0])]:
        if table[code] < 0:
            table[code] = table.max() + 1
    return np.where(table < 0, table.max() + 1, table)  # floor tiles


SYMBOLS = _symbols()


def part_sizes(view_size: int, symbols: int = USUAL_SYMBOLS) -> tuple[int, ...]:
    return (symbols,) * view_size**2 + (DIRECTIONS,)


def parts_of(observation: dict[str, Any]) -> np.ndarray:
    """Return the cells row by row, from the agent's own row onwards and from left to right, and then the direction."""
    rows = observation["image"].swapaxes(0, 1)[::-1].reshape(-1, 3)
    return np.append(SYMBOLS[tuple(rows.T)], observation["direction"])
