"""What stands in the noisy box: its walls, its floor and its reward regions."""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from torchsr.core.settings import Reward, Scale, Settings


class Region(Settings):
    at: Annotated[list[float], Field(min_length=2, max_length=2)]
    """Its centre, as [x, y]."""
    width: Scale = 0.15
    """The standard deviation of a Gaussian, or the radius of a disc."""
    reward: Reward = 1.0
    """What a step that ends at the centre pays."""
    shape: Literal["gaussian", "disc"] = "gaussian"


class Floor(NamedTuple):
    """Square cells, of which the plain box has one. The longer edge of the whole has length 1."""

    solid: np.ndarray
    """[x, y], from the bottom left."""
    goals: np.ndarray

    @property
    def cell(self) -> float:
        return 1 / max(self.solid.shape)

    @property
    def size(self) -> tuple[float, float]:
        return self.solid.shape[0] / max(self.solid.shape), self.solid.shape[1] / max(self.solid.shape)

    def centres(self, chosen: np.ndarray) -> np.ndarray:
        """Return [cell, 2]."""
        return (np.argwhere(chosen) + 0.5) * self.cell

    def faces(self) -> np.ndarray:
        """Return where solid cells meet the floor, as [wall, 4], with straight runs joined."""
        upright = [(line, low, line, high) for line, low, high in _runs(self.solid)]
        level = [(low, line, high, line) for line, low, high in _runs(self.solid.T)]
        return np.array(upright + level).reshape(-1, 4) / max(self.solid.shape)

    def onto_floor(self, points: np.ndarray) -> np.ndarray:
        """Move each of [point, 2] that is in a solid cell, or touches one, to the nearest free cell's centre."""
        last = np.array(self.solid.shape) - 1
        low, high = ((points / self.cell + margin).astype(int).clip(0, last).T for margin in (-1e-4, 1e-4))
        inside = np.any([self.solid[x, y] for x in (low[0], high[0]) for y in (low[1], high[1])], axis=0)
        if not inside.any():
            return points
        free = self.centres(~self.solid)
        return np.where(inside[:, None], free[KDTree(free).query(points)[1]], points)


def _runs(solid: np.ndarray) -> Iterator[tuple[int, int, int]]:
    for line, differs in enumerate(solid[1:] != solid[:-1], 1):
        for low, high in np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2):
            yield line, low, high


def floor_of(maze: str) -> Floor:
    cells = np.array([list(row) for row in maze.split()])[::-1].T
    return Floor(cells == "#", cells == "G")
