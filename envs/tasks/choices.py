"""The bandit, the two-step task and the radial maze: graphs in which each move is a choice."""

import math
from dataclasses import replace
from string import ascii_uppercase
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import torch
from pydantic import Field, model_validator

from torchsr.core.geometry import FloorPlan, Places
from torchsr.core.settings import Count, Share
from torchsr.core.sketch import Sketch
from torchsr.core.sweep import value_of
from torchsr.envs.finite.graph import MAX_ACTIONS, GraphPhase, GraphSettings, GraphStage
from torchsr.envs.finite.protocol import FiniteSettings
from torchsr.envs.finite.scene import Payouts, Scene, Walk
from torchsr.envs.finite.sketches import sketch_of
from torchsr.envs.finite.world import FiniteEnv


class _Task(GraphStage):
    """A graph that brings along its own names and payouts."""

    def __init__(self, settings: FiniteSettings, names: dict[str, int], payouts: Payouts, **graph: Any) -> None:
        super().__init__(GraphSettings(places=names | settings.places, **graph))
        self.payouts = payouts

    def opening(self) -> Scene:
        return replace(super().opening(), payouts=self.payouts)


class ChoiceTask(FiniteEnv):
    """Is drawn with each state in a cell of its own."""

    Phase: ClassVar[Any] = GraphPhase

    drawn_at: list[tuple[int, int]]
    """The row and column of each state."""

    def _shape(self) -> tuple[int, int]:
        return 1 + max(row for row, _ in self.drawn_at), 1 + max(column for _, column in self.drawn_at)

    def floor_plan(self, agent: int = 0) -> FloorPlan:
        rows, states = self.layout_rows(agent), torch.full(self._shape(), -1)
        states[tuple(torch.tensor(self.drawn_at).T)] = torch.where(self.walls[rows], -1, self.observed[rows]).cpu()
        return FloorPlan(states, {self.drawn_at[state]: mark for state, mark in self.marks(agent).items()})

    def true_places(self) -> Places:
        row, column = torch.tensor(self.drawn_at)[self.place.cpu()].T
        return Places(row * self._shape()[1] + column, self._shape())

    def sketch_frame(self, agent: int = 0) -> Sketch:
        return sketch_of(self, agent, self.drawn_at)


class BanditSettings(FiniteSettings):
    arms: list[Share] = Field(default_factory=lambda: [0.8, 0.2], min_length=2, max_length=len(ascii_uppercase))  # type: ignore[arg-type]
    """The chance that each arm pays 1. The arms are the places `A`, `B` and so on."""


class Bandit(ChoiceTask):
    """A trial is one choice. Action 0 pulls arm `A`, which is state 1."""

    Settings = BanditSettings
    kernel = FiniteEnv.kernel

    def stage(self, settings: BanditSettings, seed: int, agent: int) -> GraphStage:
        arms = list(range(1, 1 + len(settings.arms)))
        self.drawn_at = [(1, len(arms) - 1), *((0, 2 * arm - 2) for arm in arms)]
        chances = {arm: value_of(chance, agent) for arm, chance in zip(arms, settings.arms, strict=True)}
        names = dict(zip(ascii_uppercase, arms, strict=False))
        return _Task(settings, names, Payouts(chances), next_state=[arms, *[[-1] * len(arms)] * len(arms)], goals=arms)


class TwoStepSettings(FiniteSettings):
    common: float = Field(0.7, ge=0, le=1)
    """The chance that a first choice leads to its usual second state."""
    drift: Annotated[float, Field(ge=0, le=0.5)] = 0.025
    """The standard deviation of each trial's change in the four chances of reward, which stay within 0.25 and 0.75."""


class TwoStep(ChoiceTask):
    """Daw et al. (2011). State 0 leads to state 1 or 2, each with a choice of two goals: `A` or `B`, and `C` or `D`."""

    Settings = TwoStepSettings
    kernel = FiniteEnv.kernel

    def stage(self, settings: TwoStepSettings, seed: int, agent: int) -> GraphStage:
        self.drawn_at = [(2, 3), (1, 1), (1, 5), (0, 0), (0, 2), (0, 4), (0, 6)]
        moves, goals = np.zeros((7, 2, 7)), (3, 4, 5, 6)
        moves[0, :, 1:3] = np.where(np.eye(2), settings.common, 1 - settings.common)
        moves[[1, 1, 2, 2], [0, 1, 0, 1], goals] = 1
        payouts = Payouts(walk=Walk("chances", goals, settings.drift, 0.25, 0.75, random=True))
        return _Task(
            settings, dict(zip("ABCD", goals, strict=True)), payouts, transitions=moves.tolist(), goals=[*goals]
        )


class RadialSettings(FiniteSettings):
    max_steps: Count | None = 200
    """Cut episodes short at this length. A visit to an arm takes two steps, out and back."""
    arms: int = Field(8, strict=True, ge=2, le=MAX_ACTIONS)
    """They are the states 1, 2 and so on, clockwise from the top. State 0 is the place `centre`."""
    baited: list[Annotated[int, Field(strict=True)]] | None = Field(None, min_length=1)
    """The arms that hold a reward of 1 at the start of each trial. By default, all do."""

    @model_validator(mode="after")
    def _arms_exist(self) -> Self:
        for arm in self.baited or ():
            if not 1 <= arm <= self.arms:
                raise ValueError(f"baited names arm {arm}, but the arms are 1 to {self.arms}")
        return self


class RadialMaze(ChoiceTask):
    """Olton and Samuelson (1976). Each arm pays once in a trial, which ends when every baited arm has been visited."""

    Settings = RadialSettings
    kernel = FiniteEnv.kernel

    def stage(self, settings: RadialSettings, seed: int, agent: int) -> GraphStage:
        arms, radius = list(range(1, 1 + settings.arms)), max(2, math.ceil(settings.arms / 3))
        turns = 2 * np.pi * np.arange(len(arms)) / len(arms)
        ring = np.rint(radius * (1 + np.stack([-np.cos(turns), np.sin(turns)], 1))).astype(int)
        self.drawn_at = [(radius, radius), *map(tuple, ring.tolist())]
        moves = [arms, *[[0] + [-1] * (len(arms) - 1)] * len(arms)]
        rewards = {str(arm): 1.0 for arm in settings.baited or arms}
        payouts = Payouts(used_up=tuple(arms), ends_when_used_up=True)
        return _Task(settings, {"centre": 0}, payouts, next_state=moves, rewards=rewards)
