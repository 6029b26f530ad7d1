"""Mazes drawn at random."""

import numpy as np
import torch
from pydantic import Field
from scipy import ndimage

from torchsr.core.random import Stream, stream_keys
from torchsr.core.settings import Share, value_of
from torchsr.envs.maze import Maze
from torchsr.envs.maze_text import MAX_SIDE
from torchsr.envs.protocol import FiniteSettings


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


def draws_for(settings: DrawnSettings, seed: int, agent: int) -> list[np.ndarray]:
    """Return two random numbers for each cell of an agent's maze."""
    owner = torch.tensor([agent if settings.per_agent else 0])
    stream = Stream(stream_keys(seed if settings.seed is None else settings.seed, owner, "maze"))
    draws = stream.pair(torch.arange(settings.height * settings.width)[None])
    return [draw.numpy().reshape(settings.height, settings.width) for draw in draws]


class RandomMaze(Maze):
    """Scattered walls between a start at the top left and a goal at the bottom right."""

    Settings = RandomMazeSettings
    kernel = Maze.kernel

    def differs_per_agent(self, settings: RandomMazeSettings) -> bool:
        return settings.per_agent

    def rows_of(self, settings: RandomMazeSettings, seed: int, agent: int) -> list[str]:
        wall_draw, turn_draw = draws_for(settings, seed, agent)
        floor = wall_draw >= value_of(settings.density, agent)
        floor[0, 0] = floor[-1, -1] = True
        regions = ndimage.label(floor)[0]
        if regions[0, 0] != regions[-1, -1]:
            # Dig a staircase: the steps down and to the right that the way needs, in a random order.
            down = (
                np.argsort(turn_draw.ravel()[: settings.height + settings.width - 2], kind="stable")
                < settings.height - 1
            )
            floor[np.cumsum(down), np.cumsum(~down)] = True
            regions = ndimage.label(floor)[0]
        cells = np.where(regions == regions[0, 0], ".", "#")
        cells[0, 0], cells[-1, -1] = "S", "G"
        return ["".join(row) for row in cells]
