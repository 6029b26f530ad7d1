"""The noisy box of Vértes and Sahani (2019)."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Bool, Float
from pydantic import Field, model_validator
from torch import Tensor

from torchsr.core.arena import Segment
from torchsr.core.env import Env, EnvSettings
from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, take
from torchsr.core.kinds import Heading, Position
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.roles import Observation
from torchsr.core.schedule import Phase
from torchsr.core.settings import Count, Share
from torchsr.core.sketch import FLOOR, Sketch, Thing
from torchsr.core.sketch import WALL as SOLID
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import value_of
from torchsr.envs.box.floor import Region, floor_of
from torchsr.envs.box.laws import BoxArena, BoxLaws
from torchsr.envs.mazes.maze import MazeText, check_size, maze_notices

WALL = [0.5, 0.0, 0.5, 0.7]
USUAL_BINS = 10


class BoxSettings(EnvSettings):
    max_steps: Count | None = 500
    """Cut episodes short at this length."""
    step: Share = 0.06
    """The length of a step. The box's longer edge has length 1."""
    noise: Share = 0.1
    """The standard deviation of an observation, along each axis."""
    maze: MazeText | None = None
    """A maze file, or its text, whose `#` become solid walls. A list gives agents different mazes of one size."""
    walls: list[Segment] | None = Field(None, max_length=256)
    """Thin walls, each as [x, y, x, y]. Default: from [0.5, 0] to [0.5, 0.7], or none in a maze."""
    rewards: list[Region] | None = Field(None, max_length=256)
    """Each as `{ at = [x, y], width, reward, shape }`. Default: a Gaussian at [0.3, 0.3], or on each `G` of a maze."""
    binned: bool | None = Field(None, strict=True)
    """Show numbered bins, and take numbered headings. Default: only for a model that cannot take points."""
    bins: int | None = Field(None, strict=True, ge=1, le=100)
    """Bins along the longer edge. Default: 10, or in a maze the multiple of its cells that is nearest to 10."""
    headings: int = Field(8, strict=True, ge=2, le=32)
    """The numbered headings, clockwise from straight up."""

    @model_validator(mode="after")
    def _the_papers_box(self) -> Self:
        if self.maze is None:
            self.walls = [WALL.copy()] if self.walls is None else self.walls
            self.rewards = [Region(at=[0.3, 0.3])] if self.rewards is None else self.rewards
        return self

    def bins_along_edge(self) -> int:
        cells = max(floor_of(value_of(self.maze or ".", 0)).solid.shape)
        return self.bins or cells * max(round(USUAL_BINS / cells), 1)

    def for_numbered_models(self) -> dict[str, Any]:
        return {"binned": True} if self.binned is None else {}

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return {} if self.binned else dict.fromkeys(("bins", "headings"), "env.binned is not true")

    def startup_notices(self) -> list[str]:
        return maze_notices(self, self.maze)


class BoxPhase(Phase):
    rewards: list[Region] | None = Field(default=None, max_length=256)
    """All the reward regions from now on."""


class NoisyBox(Env):
    """A continuous box with walls, in which an agent observes its position with noise.

    Episodes begin anywhere on the floor, and end only by their length."""

    Settings = BoxSettings
    Phase = BoxPhase
    kernel = "torchsr.envs.box.kernel"

    regions: Float[Tensor, "agent phase region 5"]
    position: Float[Tensor, "agent 2"]
    seen: Float[Tensor, "agent 2"]

    @classmethod
    def variant(cls, settings: BoxSettings) -> type[Env]:
        from torchsr.envs.box.binned import binned_version

        return binned_version(cls) if settings.binned else cls

    def __init__(self, settings: BoxSettings, protocol: Sequence[BoxPhase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        arena = BoxArena(settings)
        first, *others = (maze.split() for maze in arena.distinct)
        for rows in others:
            check_size((len(first), len(first[0])), rows)
        _check(arena, settings.rewards, "env")
        self.spaces = Spaces.of(Position(arena), Heading(), stochastic=True)
        self._maze, self.laws = arena.maze, BoxLaws(arena, population, "world")
        tables = [self.laws.regions]
        for number, phase in enumerate([*protocol, BoxPhase()]):  # the schedule adds a last phase
            _check(arena, phase.rewards, phase.key_in_config(number))
            tables.append(tables[-1] if phase.rewards is None else arena.regions(population, phase.rewards))
        most = max(table.shape[1] for table in tables)
        tables = [torch.nn.functional.pad(table, (0, 0, 0, most - table.shape[1])) for table in tables[1:]]
        self.register_buffer("regions", torch.stack(tables, 1), persistent=False)
        for name in ("position", "seen"):
            self.register_buffer(name, torch.zeros(population.size, 2))

    def observe(self) -> Observation:
        available = torch.ones_like(self.seen[:, :1], dtype=torch.bool)
        return Observation(self.seen.clone(), self.schedule.time.clone(), available, position=self.position.clone())

    def move(
        self, action: Float[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        position = self.laws.move(self.position[..., None], action[:, None])
        self._put(position, 2 * self.schedule.time + 1, moving)
        regions = take(self.regions, self.schedule.phase) if self.regions.numel() else self.regions[:, 0]
        return self.laws.pay(position, regions)[:, 0], torch.zeros_like(moving)

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        if not surely_none(which):
            self._put(self.laws.start(self.schedule.time[:, None]), 2 * self.schedule.time, which)

    def shares_floor_plan(self, agents: int) -> Bool[Tensor, " agent"]:
        return (self.laws.cells[:agents] == self.laws.cells[0]).flatten(1).all(1).cpu()

    def sketch_frame(self, agent: int = 0) -> Sketch:
        floor = floor_of(value_of(self._maze, self._population.first + agent))
        solid = np.kron(floor.solid.T[::-1], np.ones((4, 4) if max(floor.solid.shape) < 4 else (1, 1)))
        cells, ground = max(solid.shape), torch.from_numpy(np.where(solid, SOLID, FLOOR))

        def at(x: float, y: float) -> tuple[float, float]:
            return len(ground) - 0.5 - y * cells, x * cells - 0.5

        regions = self.regions[agent, int(self.schedule.phase[agent])].tolist()
        things = [
            Thing("reward" if pay > 0 else "danger", *at(x, y), 2 * width * cells)
            for x, y, width, pay, _ in regions
            if pay
        ]
        things.append(Thing("seen", *at(*self.seen[agent].tolist()), 0.04 * cells))
        walls = [(*at(*ends[:2]), *at(*ends[2:])) for ends in self.laws.walls[agent].tolist() if any(ends)]
        return Sketch(ground, at(*self.position[agent].tolist()), None, things, walls, agent_size=0.07 * cells)

    def _put(self, position: Float[Tensor, "agent 2 1"], counter: Tensor, where: Bool[Tensor, " agent"]) -> None:
        assign(self.position, position[..., 0], where)
        assign(self.seen, self.laws.show(position, counter[:, None])[..., 0], where)


def _check(arena: BoxArena, regions: list[Region] | None, where: str) -> None:
    for floor in arena.distinct.values():
        for region in regions or ():
            if not all(0 <= value <= length for value, length in zip(region.at, floor.size, strict=True)):
                raise UserError(
                    f"{where}.rewards: at = {region.at} is outside the box, "
                    f"where x runs from 0 to {floor.size[0]:.3g} and y from 0 to {floor.size[1]:.3g}."
                )
            if (floor.onto_floor(np.array([region.at])) != region.at).any():
                raise UserError(f"{where}.rewards: at = {region.at} is in a wall of the maze.")
