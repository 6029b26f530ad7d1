"""The noisy box for models that need numbered states and actions."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.geometry import FloorPlan, Places, binned
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.roles import Observation
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import value_of, values_of
from torchsr.envs.box.laws import BoxArena
from torchsr.envs.box.world import BoxPhase, BoxSettings, NoisyBox

NEIGHBOURHOOD = 9  # a bin, and those that touch it


def _bins_within_reach(settings: BoxSettings) -> int:
    """Return the bins within two standard deviations of a move. Both of its observations have noise."""
    spread = math.sqrt(2) * max(values_of(settings.noise))
    radius = (max(values_of(settings.step)) + 2 * spread) * settings.bins_along_edge()
    return max(math.ceil(math.pi * radius**2), NEIGHBOURHOOD)


class BinnedBox(NoisyBox):
    """Shows the square bin that the noisy observation falls in, and takes one of a few evenly spaced headings.

    Bins are numbered ``row * width + column`` from the top left. Action 0 is up, and the others follow clockwise.
    """

    kernel = "torchsr.envs.box.binned_kernel"

    angles: Float[Tensor, " action"]

    def __init__(self, settings: BoxSettings, protocol: Sequence[BoxPhase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        self.arena = BoxArena(settings)
        self.bins = settings.bins_along_edge()
        self.columns, self.rows = (math.ceil(self.bins * length - 1e-9) for length in self.arena.size)
        turns = (0.25 - torch.arange(settings.headings, dtype=torch.float64) / settings.headings) % 1
        self.register_buffer("angles", (2 * math.pi * turns).float(), persistent=False)
        states, actions = Discrete(self.rows * self.columns), Discrete(settings.headings)
        outcomes = min(self.rows * self.columns, _bins_within_reach(settings))
        self.spaces = Spaces.of(states, actions, stochastic=True, aliased=True, outcomes=outcomes)

    def observe(self) -> Observation:
        seen = super().observe()
        column, up = (seen.state * self.bins).long().clamp(min=0).T
        state = (self.rows - 1 - up).clamp(min=0) * self.columns + column.clamp(max=self.columns - 1)
        return seen._replace(state=state, available=seen.available.repeat(1, len(self.angles)))

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        return super().move(self.angles[action], moving)

    def floor_plan(self, agent: int = 0) -> FloorPlan:
        one = replace(self._population, size=1, first=self._population.first + agent)
        floor = self.arena.distinct[value_of(self.arena.maze, one.first)]
        x, y = (
            ((np.arange(count) + 0.5) / self.bins / floor.cell).astype(int).clip(max=cells - 1)
            for count, cells in zip((self.columns, self.rows), floor.solid.shape, strict=True)
        )
        solid = torch.from_numpy(floor.solid[np.ix_(x, y[::-1])].T.copy())
        ends = self.arena.walls(one).view(-1, 2) * torch.tensor([self.bins, -self.bins])
        walls = (ends + torch.tensor([-0.5, self.rows - 0.5])).view(-1, 4)
        return FloorPlan(torch.arange(solid.numel()).view_as(solid).masked_fill(solid, -1), walls=walls)

    def true_places(self) -> Places:
        return binned(self.position, (0, 0), self.arena.size)


@functools.cache
def binned_version(box: type[NoisyBox]) -> type[NoisyBox]:
    """Return the class that bins a box, which may be a user's subclass."""
    if issubclass(box, BinnedBox):
        return box
    return BinnedBox if box is NoisyBox else type(f"Binned{box.__name__}", (BinnedBox, box), {})
