"""Stepping a world by looking up tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.env import Env, EnvSettings
from torchsr.core.geometry import Places
from torchsr.core.indexing import take
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.roles import Observation
from torchsr.core.schedule import EXTRA, JUDGED
from torchsr.core.spaces import Numbering
from torchsr.envs.finite.elements import Elements
from torchsr.envs.finite.scene import Tables
from torchsr.envs.finite.verdicts import ABOVE_ZERO, BY_GOAL, BY_RETURN, FORCED_EXTRA


class TabledEnv(Env):
    """A *layout* is one set of tables; a subclass registers them. Tensors are indexed by position in ``cells``, which
    holds the numbers that users know."""

    kernel = "torchsr.envs.finite.kernel"

    numbered: int
    """How many of those numbers there are."""
    aliased: bool
    """What is observed is not the state."""
    elements: Elements | None
    """None in a world without chances, drift, cues or rewards that are used up."""
    # A row of these tables is layout × states + state.
    next_state: Int[Tensor, "row action outcome"]
    chance: Float[Tensor, "row action outcome"]
    reward: Float[Tensor, "row action outcome"]
    ends: Bool[Tensor, "row action outcome"]
    available: Bool[Tensor, "row action"]
    offered: Int[Tensor, " row"]  # the same, a bit per action
    ahead: Int[Tensor, "row action"]
    observed: Int[Tensor, " row"]
    context: Int[Tensor, " row"]
    merit: Float[Tensor, " row"]  # of a trial that terminates there
    cells: Int[Tensor, " state"]
    starts: Int[Tensor, "layout start"]
    rule: Int[Tensor, "layout start"]  # by which a trial from there is judged
    bar: Float[Tensor, "layout start"]  # the least merit or return of a correct one
    start_count: Int[Tensor, " layout"]
    in_turn: Bool[Tensor, " phase"]
    layout: Int[Tensor, "agent phase"]  # a phase's cues have this layout and the next ones
    place: Int[Tensor, " agent"]
    origin: Int[Tensor, " agent"]  # which of its layout's starts the trial began at

    def __init__(self, settings: EnvSettings, protocol: Sequence[Any], population: Population) -> None:
        super().__init__(settings, protocol, population)
        self.noise, self.start_stream = population.stream("world"), population.stream("start")
        self.register_buffer("place", torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("origin", torch.zeros(population.size, dtype=torch.int64))
        self.elements = None

    def _register(self, tables: Tables, starts: list[np.ndarray], **arrays: np.ndarray) -> None:
        available, most = tables.chance.sum(2) > 0, max(map(len, starts))
        arrays |= tables._asdict() | {
            "available": available,
            "offered": available @ (1 << np.arange(available.shape[1], dtype=np.int64)),
            "starts": np.stack([np.resize(some, most) for some in starts]),
            "start_count": np.array([len(some) for some in starts]),
        }
        arrays.setdefault("ahead", tables.next_state[:, :, 0].astype(np.int64))
        arrays.setdefault("merit", np.zeros(len(available), dtype=np.float32))
        arrays.setdefault("rule", np.full((len(starts), most), BY_RETURN, dtype=np.int8))
        arrays.setdefault("bar", np.full((len(starts), most), ABOVE_ZERO, dtype=np.float32))
        self.schedule.pays_at_the_end = not tables.reward[(tables.chance > 0) & ~tables.ends].any()
        for name, array in arrays.items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(array)), persistent=False)
        self.outcomes, self.switches = self.chance.shape[2], bool(arrays["context"].any())

    def layouts(self) -> Int[Tensor, " agent"]:
        """Return each agent's present layout."""
        first = take(self.layout, self.schedule.phase)
        return first if self.elements is None else first + self.elements.cue

    def rows(self) -> Int[Tensor, " agent"]:
        """Return each agent's row of the tables."""
        if len(self.starts) == 1:
            return self.place
        return self.layouts() * len(self.cells) + self.place

    def observe(self) -> Observation:
        rows = self.rows()
        return Observation(
            self.observed.index_select(0, rows) if self.aliased else self.place.clone(),
            self.schedule.time.clone(),
            self.available.index_select(0, rows),
            self.ahead.index_select(0, rows) if self.spaces.first.shows_ahead else None,
            context=self.context.index_select(0, rows) if self.switches else None,
        )

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        entry = self.rows() * self.spaces.actions + action
        if self.outcomes > 1:
            chances = self.chance.flatten(0, 1).index_select(0, entry)
            entry = entry * self.outcomes + choose(chances, self.noise.pair(self.schedule.time)[0])
        self.place.copy_(torch.where(moving, self.next_state.flatten().index_select(0, entry), self.place))
        reward, ends = self.reward.flatten().index_select(0, entry), self.ends.flatten().index_select(0, entry)
        if self.elements is None:
            return reward, ends
        paid, emptied = self.elements.pay(entry, self.layouts(), self.schedule.time, moving)
        return reward + paid, ends | emptied

    def was_correct(self, total: Float[Tensor, " agent"], terminated: Bool[Tensor, " agent"]) -> Bool[Tensor, " agent"]:
        layouts = self.layouts()
        bar = self.bar[layouts, self.origin]
        right = self.merit.index_select(0, self.rows()) >= bar
        if self.elements is not None:
            right = self.elements.is_best(layouts, self.origin, self.place, right)
        return torch.where(self.rule[layouts, self.origin] == BY_RETURN, total >= bar, terminated & right)

    def kind_of_trial(self, terminated: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"]:
        layouts = self.layouts()
        rule = self.rule[layouts, self.origin]
        chose = terminated
        if self.elements is not None:
            chose = chose & ~self.elements.is_tied(layouts, self.origin)
        judged = torch.where(rule == BY_GOAL, chose, rule > BY_GOAL)
        return JUDGED * judged + EXTRA * (rule == FORCED_EXTRA)

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        schedule, most = self.schedule, self.starts.shape[1]
        entry = take(self.layout, schedule.phase)
        if self.elements is not None:
            entry = entry + self.elements.begin_trial(entry, which)
        if most > 1:
            count = self.start_count.index_select(0, entry)
            drawn = (self.start_stream.pair(schedule.time)[0] * count).long()
            in_turn = self.in_turn.index_select(0, schedule.phase)
            origin = torch.where(in_turn, schedule.phase_episodes % count, drawn)
            self.origin.copy_(torch.where(which, origin, self.origin))
            entry = entry * most + origin
        self.place.copy_(torch.where(which, self.starts.flatten().index_select(0, entry), self.place))

    def numbering(self) -> Numbering | None:
        """Where states look alike, an agent's states are the observations, and keep their numbers."""
        return None if self.aliased else Numbering(tuple(self.cells.tolist()), self.numbered)

    def true_places(self) -> Places:
        return Places(self.cells[self.place], (1, self.numbered))

    def kernel_sizes(self) -> dict[str, int]:
        return {"outcomes": self.outcomes}

    def scatter_rewards(self) -> None:
        self.reward.add_(
            torch.rand(self.reward.shape, generator=torch.Generator().manual_seed(0)).to(self.reward.device)
        )
