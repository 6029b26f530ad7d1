"""Every layout that a task can draw, with its chance. A world then needs only one way to begin an episode."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from torchsr.envs.gym.minigrid.cells import (
    EMPTY,
    GOAL,
    GREEN_BALL,
    GREEN_KEY,
    LOCKED,
    RIGHT_END,
    WALL,
    WRONG_END,
    YELLOW_KEY,
)

MOST_CELLS = 1 << 23  # in all of a task's layouts together
ANY_HEADING = -1


class Layout(NamedTuple):
    chance: float
    """In proportion to the others'."""
    grid: np.ndarray
    """[y, x]"""
    starts: np.ndarray
    """[y, x]: the agent may begin here, and the task's item may lie here."""


class Family(NamedTuple):
    layouts: Callable[..., Iterator[Layout]]
    item: int = EMPTY
    """What is put on one of the starts that the agent has left free."""
    heading: int = 0
    can_pick_up: bool = True


class Layouts(NamedTuple):
    chances: np.ndarray
    grids: np.ndarray
    starts: np.ndarray


def _room(size: int, goal: bool = True) -> np.ndarray:
    grid = np.full((size, size), WALL, dtype=np.uint8)
    grid[1:-1, 1:-1] = EMPTY
    grid[-2, -2] = GOAL if goal else EMPTY
    return grid


def _only(grid: np.ndarray, where: Any) -> np.ndarray:
    starts = np.zeros(grid.shape, dtype=bool)
    starts[where] = grid[where] == EMPTY
    return starts


def _four_rooms(size: int) -> Iterator[Layout]:
    half, walled = size // 2, _room(size, goal=False)
    walled[half] = walled[:, half] = WALL
    near, far = range(1, half), range(half + 1, size - 1)
    for top, bottom, left, right in itertools.product(near, far, near, far):
        grid = walled.copy()
        grid[top, half] = grid[bottom, half] = grid[half, left] = grid[half, right] = EMPTY
        yield Layout(1, grid, grid == EMPTY)


def _door_key(size: int) -> Iterator[Layout]:
    for wall, door in itertools.product(range(2, size - 2), range(1, size - 2)):
        grid = _room(size)
        grid[:, wall], grid[door, wall] = WALL, LOCKED
        yield Layout(1, grid, _only(grid, np.s_[:, :wall]))


def _memory(size: int, any_length: bool) -> Iterator[Layout]:
    middle, things = size // 2, (GREEN_KEY, GREEN_BALL)
    lengths = range(4, size - 2) if any_length else [size - 3]
    for end, cue, (upper, lower) in itertools.product(lengths, things, itertools.permutations(things)):
        grid = _room(size, goal=False)
        grid[[middle - 2, middle + 2], 1:5] = grid[[middle - 1, middle + 1], 4 : max(end, 5)] = WALL
        grid[:middle, end] = grid[middle + 1 :, end] = grid[:, end + 2] = WALL
        grid[middle - 1, 1], grid[middle - 2, end + 1], grid[middle + 2, end + 1] = cue, upper, lower
        grid[[middle - 1, middle + 1], end + 1] = [RIGHT_END if cue == thing else WRONG_END for thing in (upper, lower)]
        yield Layout(1, grid, _only(grid, np.s_[middle, : end + 1]))


def _gap(size: int, obstacle: int) -> Iterator[Layout]:
    for x, y in itertools.product(range(2, size - 2), range(1, size - 1)):
        grid = _room(size)
        grid[1:-1, x], grid[y, x] = obstacle, EMPTY
        yield Layout(1, grid, _only(grid, (1, 1)))


def _crossing(size: int, obstacle: int, count: int) -> Iterator[Layout]:
    """Rivers cut the room into fields. A route fords each river once, anywhere along the field that it is in."""
    possible = list(itertools.product((0, 1), range(2, size - 2, 2)))  # the axis that a river cuts, and where
    for rivers in itertools.combinations(possible, min(count, len(possible))):
        flooded, (rows, columns) = _room(size), ([at for axis, at in rivers if axis == own] for own in (0, 1))
        flooded[rows, 1:-1] = flooded[1:-1, columns] = obstacle
        banks = [0, *rows, size - 1], [0, *columns, size - 1]
        for downwards in itertools.combinations(range(len(rivers)), len(rows)):
            y, x, fords = 0, 0, []  # the field that the route has reached
            for crossing in range(len(rivers)):
                if crossing in downwards:
                    y += 1
                    fords.append([(banks[0][y], along) for along in range(banks[1][x] + 1, banks[1][x + 1])])
                else:
                    x += 1
                    fords.append([(along, banks[1][x]) for along in range(banks[0][y] + 1, banks[0][y + 1])])
            chance = 1 / math.comb(len(rivers), len(rows)) / math.prod(map(len, fords))
            for chosen in itertools.product(*fords):
                grid = flooded.copy()
                for ford in chosen:
                    grid[ford] = EMPTY
                yield Layout(chance, grid, _only(grid, (1, 1)))


FAMILIES = {
    "FourRoomsEnv": Family(_four_rooms, GOAL, ANY_HEADING),
    "DoorKeyEnv": Family(_door_key, YELLOW_KEY, ANY_HEADING),
    "MemoryEnv": Family(_memory, can_pick_up=False),
    "LavaGapEnv": Family(_gap),
    "CrossingEnv": Family(_crossing),
}
"""By the name of MiniGrid's class."""


@functools.lru_cache(4)
def all_layouts(family: Family, size: int, *options: int) -> Layouts | None:
    """Return a task's layouts as arrays, or None if they are too many to hold."""
    most = MOST_CELLS // size**2
    layouts = list(itertools.islice(family.layouts(size, *options), most + 1))
    if len(layouts) > most:
        return None
    chances, grids, starts = (np.array(field) for field in zip(*layouts, strict=True))
    return Layouts(chances / chances.sum(), grids, starts)
