"""A MiniGrid as a frame of a film."""

import math
from typing import Any

import numpy as np
import torch

from torchsr.core.sketch import Sketch, Thing
from torchsr.envs.gym.minigrid import cells

THINGS: dict[int, tuple[Any, str]] = {
    cells.GOAL: ("goal", "G"),
    cells.LAVA: ("danger", ""),
    cells.YELLOW_KEY: ("object", "K"),
    cells.GREEN_KEY: ("object", "K"),
    cells.GREEN_BALL: ("object", "B"),
    cells.LOCKED: ("object", "D"),
    cells.CLOSED: ("object", "D"),
    cells.OPEN: ("start", "D"),
}
HELD = {cells.YELLOW_KEY: "has the key", cells.GREEN_KEY: "has the key", cells.GREEN_BALL: "has the ball"}


def sketch_of(grid: np.ndarray, place: int, heading: int, held: int = cells.EMPTY) -> Sketch:
    """``grid`` is [y, x], and heading 0 is east."""
    things = [
        Thing(THINGS[kind][0], row, column, 1 if kind == cells.GOAL else 0.8, THINGS[kind][1])
        for (row, column), kind in np.ndenumerate(grid)
        if kind in THINGS
    ]
    ground, turn = -torch.from_numpy(grid == cells.WALL).long(), (heading + 1) * math.pi / 2
    return Sketch(ground, divmod(place, grid.shape[1]), turn, things, note=HELD.get(held, ""))
