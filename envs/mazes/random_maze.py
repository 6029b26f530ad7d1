"""Mazes drawn at random."""

import numpy as np
import torch
from pydantic import Field
from scipy import ndimage

from torchsr.core.random import Stream, stream_keys
from torchsr.core.settings import Share
from torchsr.core.sweep import value_of
from torchsr.envs.finite.protocol import FiniteSettings
from torchsr.envs.mazes.maze import Maze
from torchsr.envs.mazes.text import MAX_SIDE

Cell = tuple[int, int]


class DrawnSettings(FiniteSettings):
    height: int = Field(10, strict=True, ge=2, le=MAX_SIDE)
    """Rows."""
    width: int = Field(10, strict=True, ge=2, le=MAX_SIDE)
    """Columns."""
    per_agent: bool = False
    """Give each agent a maze of its own."""
    seed: int | None = Field(None, strict=True, ge=0, lt=2**63)
    """The mazes' own seed, to keep them while the run's seed varies. By default it is the run's."""


class RandomMazeSettings(DrawnSettings):
    density: Share = 0.25
    """The share of cells that are walls, less those removed to open a way to the goal."""


def draws_for(settings: DrawnSettings, seed: int, agent: int, name: str = "maze") -> list[np.ndarray]:
    """Return two random numbers for each cell of an agent's maze."""
    owner = torch.tensor([agent if settings.per_agent else 0])
    stream = Stream(stream_keys(seed if settings.seed is None else settings.seed, owner, name))
    draws = stream.pair(torch.arange(settings.height * settings.width)[None])
    return [draw.numpy().reshape(settings.height, settings.width) for draw in draws]


def joined_up(floor: np.ndarray, start: Cell, goals: list[Cell], draws: np.ndarray) -> np.ndarray:
    """Return the floor that can be reached from the start, once there is a way to each goal."""
    for cell in (start, *goals):
        floor[cell] = True
    for goal in goals:
        regions = ndimage.label(floor)[0]
        if regions[start] != regions[goal]:
            # Dig a staircase: the steps along each axis that the way needs, in a random order.
            rows, columns = np.subtract(goal, start)
            upright = np.argsort(draws.ravel()[: abs(rows) + abs(columns)], kind="stable") < abs(rows)
            floor[start[0] + np.sign(rows) * upright.cumsum(), start[1] + np.sign(columns) * (~upright).cumsum()] = True
    regions = ndimage.label(floor)[0]
    return np.asarray(regions == regions[start])


class RandomMaze(Maze):
    """Scattered walls between a start at the top left and a goal at the bottom right."""

    Settings = RandomMazeSettings
    kernel = Maze.kernel

    def differs_per_agent(self, settings: RandomMazeSettings) -> bool:
        return settings.per_agent

    def rows_of(self, settings: RandomMazeSettings, seed: int, agent: int) -> list[str]:
        wall_draw, turn_draw = draws_for(settings, seed, agent)
        goal = settings.height - 1, settings.width - 1
        floor = joined_up(wall_draw >= value_of(settings.density, agent), (0, 0), [goal], turn_draw)
        cells = np.where(floor, ".", "#")
        cells[0, 0], cells[-1, -1] = "S", "G"
        return ["".join(row) for row in cells]
