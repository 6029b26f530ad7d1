"""Continuous worlds: a floor with walls, on which an observation is a point and an action is a heading."""

from abc import ABC, abstractmethod
from typing import Annotated, NamedTuple

import torch
from jaxtyping import Bool, Float
from pydantic import Field
from torch import Tensor, nn

from torchsr.core.population import Population

Segment = Annotated[list[Annotated[float, Field(ge=0, le=1)]], Field(min_length=4, max_length=4)]
"""A wall, as [x, y, x, y] of its two ends."""

TESTS_AT_ONCE = 1 << 21  # per agent; a maze has many walls


class Walks(NamedTuple):
    """Random walks from uniform starts."""

    observations: Float[Tensor, "agent chain step 2"]
    rewards: Float[Tensor, "agent chain step"]
    """The reward that came with the observation."""
    headings: Float[Tensor, "agent chain step"]
    """The action taken after it."""
    positions: Float[Tensor, "agent chain step 2"]
    """The truth, for scores and for agents that are meant to see it."""


class Walker(nn.Module, ABC):
    """Lets each agent loose in its world, for models that learn their maps before they act."""

    @abstractmethod
    def forward(self, number: int, chains: int, steps: int) -> Walks:
        """Return walks that are independent of those under any other ``number``."""


class Arena(ABC):
    """The shape of a continuous world. x runs to the right and y upwards, from 0."""

    size: tuple[float, float]

    @abstractmethod
    def walls(self, population: Population) -> Float[Tensor, "agent wall 4"]:
        """Return the walls at which an agent may cut its features. One of no length hides nothing."""

    @abstractmethod
    def onto_floor(self, population: Population, points: Float[Tensor, "2 point"]) -> Float[Tensor, "agent 2 point"]:
        """Return the points, with each that lies within a solid wall moved to the floor nearby."""

    @abstractmethod
    def walker(self, population: Population) -> Walker: ...

    def lattice_shape(self, side: int) -> tuple[int, int]:
        """Return the rows and columns of a lattice with ``side`` points along the longer edge."""
        columns, rows = (max(round(side * length / max(self.size)), 2) for length in self.size)
        return rows, columns

    def lattice(self, side: int, to_edges: bool = False) -> Float[Tensor, "2 point"]:
        """Return a lattice in reading order, from the top left."""
        y, x = (
            torch.linspace(0, 1, count) if to_edges else (torch.arange(count) + 0.5) / count
            for count in self.lattice_shape(side)
        )
        return torch.stack(torch.meshgrid(x * self.size[0], y.flip(0) * self.size[1], indexing="xy")).flatten(1)


def crosses(
    walls: Float[Tensor, "agent wall 4"], start: Float[Tensor, "agent 2 *#any"], end: Float[Tensor, "agent 2 *#any"]
) -> Bool[Tensor, "agent *any"]:
    """Return whether a wall stands between two points. A point on a wall counts as on one side of it."""
    (x, y), (to_x, to_y), (run, rise) = (point[:, None].unbind(2) for point in (start, end, end - start))
    blocked = torch.zeros_like(run[:, 0], dtype=torch.bool)
    for some in walls.split(max(TESTS_AT_ONCE // run[0].numel(), 1), 1) if walls.shape[1] else ():
        x0, y0, x1, y1 = some.view(*some.shape, *[1] * (run.dim() - 2)).unbind(2)
        along, up, right, above = x1 - x0, y1 - y0, x0 - x, y0 - y
        parted = (up * right > along * above) != (up * (x0 - to_x) > along * (y0 - to_y))
        between_ends = (run * above - rise * right) * (run * (y1 - y) - rise * (x1 - x)) <= 0
        blocked = blocked | (parted & between_ends).any(1)
    return blocked
