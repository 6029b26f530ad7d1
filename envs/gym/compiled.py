"""A Gymnasium environment as tables, on which every backend runs."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.roles import Observation
from torchsr.core.schedule import Phase
from torchsr.core.sketch import Sketch
from torchsr.core.spaces import Spaces
from torchsr.envs.finite.tabled import TabledEnv
from torchsr.envs.finite.traits import most_outcomes, outcomes_of
from torchsr.envs.gym.compiler import Compiled
from torchsr.envs.gym.live import LiveWorld
from torchsr.envs.gym.minigrid.parts import part_sizes
from torchsr.envs.gym.minigrid.sketches import sketch_of
from torchsr.envs.gym.minigrid.world import MiniGridWorld
from torchsr.envs.gym.settings import GymSettings


class GymWorld(TabledEnv):
    """A Gymnasium environment as tables. ``gym:ID`` gives this, a ``MiniGridWorld`` or a ``LiveWorld``."""

    Settings: ClassVar[Any] = GymSettings
    kernel = "torchsr.envs.gym.kernel"

    parts: UInt8[Tensor, "state part"]

    @classmethod
    def variant(cls, settings: GymSettings) -> type[Env]:
        if isinstance(settings.compiled, str):
            return LiveWorld
        return cls if isinstance(settings.compiled, Compiled) else MiniGridWorld

    def __init__(self, settings: GymSettings, protocol: Sequence[Phase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        found, phases = settings.compiled, len(protocol) + 1
        assert isinstance(found, Compiled)
        (states, actions, outcomes), (ahead, chance, reward, ends) = found.tables.chance.shape, found.tables
        observed = np.arange(states) if found.looks is None else found.looks
        self.numbered, self.aliased, self.decay = found.numbered, found.looks is not None, found.decay
        self.drawn = found.grid
        self.remark = (
            found.remark and f"Compiled, 'gym:{settings.id}' {found.remark}. --set env.compile=false runs that."
        )
        parts = np.zeros((states, 0)) if found.parts is None else found.parts
        self._register(
            found.tables,
            [found.starts],
            observed=observed,
            parts=parts.astype(np.uint8),
            context=np.zeros_like(observed),
            cells=found.cells,
            in_turn=np.zeros(phases, dtype=bool),
            layout=np.zeros((population.size, phases), dtype=np.int64),
        )
        self.schedule.limits[..., 2].clamp_(max=found.limit or 2**62)
        arrivals = ends & (chance > 0) & (ahead != np.arange(states)[:, None, None])
        self.spaces = Spaces.of(
            Discrete(int(observed.max()) + 1),
            Discrete(actions),
            aliased=self.aliased,
            parts=() if found.parts is None else part_sizes(math.isqrt(parts.shape[1] - 1)),
            numbering=self.numbering(),
            stochastic=outcomes > 1 or bool(observed.max() + 1 < states),
            outcomes=most_outcomes(outcomes_of(found.tables, observed)),
            goals_pay_alike=len(set(zip(ahead[arrivals], reward[arrivals], strict=True))) == len(set(ahead[arrivals])),
        )

    def observe(self) -> Observation:
        seen = super().observe()
        return seen._replace(parts=self.parts.index_select(0, self.place).long()) if self.spaces.parts else seen

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        reward, terminated = super().move(action, moving)
        return reward * (1 - self.decay * (self.schedule.episode_steps + 1).to(torch.float64)).float(), terminated

    def sketch_frame(self, agent: int = 0) -> Sketch | None:
        if self.drawn is None:
            return super().sketch_frame(agent)
        poses = self.numbered // self.drawn.size
        found = sketch_of(self.drawn, *divmod(int(self.cells[self.place[agent]]), poses))
        return (
            found
            if poses > 1
            else found._replace(heading=None, states=torch.arange(self.numbered).view(self.drawn.shape))
        )
