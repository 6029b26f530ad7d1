"""The W-maze and its alternation tasks, batched."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import torch
from jaxtyping import Bool, Float, Int
from pydantic import AfterValidator, BeforeValidator, Field
from torch import Tensor

from torchsr.core.env import Env, EnvSettings
from torchsr.core.geometry import Places, posed
from torchsr.core.kinds import Discrete
from torchsr.core.population import Population
from torchsr.core.roles import Observation, Tallies
from torchsr.core.schedule import NEVER
from torchsr.core.settings import Count, PerAgent
from torchsr.core.sketch import Sketch, Thing, ground_of
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep, value_of, values_of
from torchsr.envs.finite.protocol import as_list
from torchsr.envs.w_maze.guide import WMazeGuide
from torchsr.envs.w_maze.layout import ARMS, NORTH, ROWS, RULES, WELLS, checked_rule, due_arms, layout

Rule = Annotated[str, AfterValidator(checked_rule)]
Rules = Annotated[list[Rule], BeforeValidator(as_list)]


class WMazeSettings(EnvSettings):
    for_lessons: ClassVar[tuple[str, ...]] = ("taught",)

    max_steps: Count | None = 300
    """The length of a trial. Each begins in a random pose, at a random stage of the rule."""
    rule: Annotated[str | Sweep[str], PerAgent(Rule)] = "LCRC"
    """The order in which the left, centre and right arms pay, such as `LCRC`, `LCLR` or `RCRL`, of any length."""
    switch_steps: Count | None = None
    """Change to a random stage of another rule each time a trial has run this many steps."""
    switch_among: Rules | None = Field(None, min_length=1)
    """The rules to change among. Default: those three, or if you name any other, all that you name."""
    taught: Rules = Field(["LCRC"], min_length=1)
    """The rules of the guided lessons, which take turns of 1,000 visits. This list is no sweep."""
    light: bool = False
    """Also show which arm paid last."""

    def switched(self) -> list[str]:
        named = [*values_of(self.rule), *self.taught]
        return list(dict.fromkeys(self.switch_among or (RULES if set(named) <= set(RULES) else named)))

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return super().without_effect(spaces) | ({} if self.switch_steps else {"switch_among": "no env.switch_steps"})


def _others(rule: str, among: list[str]) -> list[str]:
    """Return the rules that may follow one, in turn from it. If there is no other, it follows itself."""
    place = among.index(rule) if rule in among else None
    return among if place is None else among[place + 1 :] + among[:place] or [rule]


def _padded(rows: list[list[int]]) -> tuple[list[list[int]], list[int]]:
    lengths = [len(row) for row in rows]
    return [row + [0] * (max(lengths) - len(row)) for row in rows], lengths


class WMaze(Env):
    """The agent sees 3×3 cells, and turns left, turns right or steps forward.

    A step that ends in an arm's top cell, facing north, is a visit. A visit to the due arm pays 1 and advances the
    rule; another changes nothing. A visit is *inbound* when the rule's commonest arm is due.
    """

    Settings = WMazeSettings
    kernel = "torchsr.envs.w_maze.kernel"

    next_pose: Int[Tensor, " pair"]
    view_at: Int[Tensor, " pose"]
    arm: Int[Tensor, " pose"]
    arms: Int[Tensor, "rule stage"]
    stages: Int[Tensor, " rule"]
    hub: Int[Tensor, " rule"]
    others: Int[Tensor, "rule other"]  # that it may change to
    other_counts: Int[Tensor, " rule"]
    first_rule: Int[Tensor, " agent"]
    switch_steps: Int[Tensor, " agent"]
    pose: Int[Tensor, " agent"]
    rule: Int[Tensor, " agent"]
    stage: Int[Tensor, " agent"]
    light: Int[Tensor, " agent"]
    visits: Int[Tensor, "agent 2"]  # outbound, inbound
    successes: Int[Tensor, "agent 2"]

    def __init__(self, settings: WMazeSettings, protocol: Sequence[Any], population: Population) -> None:
        super().__init__(settings, protocol, population)
        among = settings.switched()
        rules = list(dict.fromkeys([*RULES, *values_of(settings.rule), *among]))
        maze, arms, others = layout(), [due_arms(rule) for rule in rules], [_others(rule, among) for rule in rules]
        guide = WMazeGuide(tuple(settings.taught), len(ARMS) if settings.light else 1)
        self.views, self.lit = guide.views, settings.light
        views = Discrete(guide.views * guide.cues)
        self.spaces = Spaces.of(views, Discrete(3), stochastic=True, needs_memory=True, guide=guide)
        self.start_stream, self.switch_stream = population.stream("start"), population.stream("switch")
        tables: dict[str, Any] = {"next_pose": maze.next_pose.ravel(), "view_at": maze.view, "arm": maze.arm}
        tables["arms"], tables["stages"] = _padded(arms)
        tables["others"], tables["other_counts"] = _padded([list(map(rules.index, own)) for own in others])
        tables["hub"] = [max(due, key=due.count) for due in arms]
        tables["first_rule"] = [
            rules.index(value_of(settings.rule, k)) for k in range(population.first, population.first + population.size)
        ]
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(table), persistent=False)
        self.register_buffer(
            "switch_steps", population.each(settings.switch_steps or NEVER, torch.int64), persistent=False
        )
        for name in ("pose", "rule", "stage", "light"):
            self.register_buffer(name, torch.zeros(population.size, dtype=torch.int64))
        for name in ("visits", "successes"):
            self.register_buffer(name, torch.zeros(population.size, 2, dtype=torch.int64))

    def observe(self) -> Observation:
        seen = self.view_at.index_select(0, self.pose) + self.views * self.lit * self.light
        return Observation(seen, self.schedule.time.clone(), self.pose.new_ones(len(seen), 3, dtype=torch.bool))

    def inbound(self) -> Bool[Tensor, " agent"]:
        return self.arms[self.rule, self.stage] == self.hub.index_select(0, self.rule)

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        self.pose.copy_(torch.where(moving, self.next_pose.index_select(0, self.pose * 3 + action), self.pose))
        arm, due = torch.where(moving, self.arm.index_select(0, self.pose), -1), self.arms[self.rule, self.stage]
        paid, inbound = arm == due, self.inbound()
        kind = torch.stack([~inbound, inbound], 1)
        self.visits.add_(kind & (arm >= 0)[:, None])
        self.successes.add_(kind & paid[:, None])
        self.light.copy_(torch.where(paid, arm, self.light))

        switch = moving & ((self.schedule.episode_steps + 1) % self.switch_steps == 0)
        other, stage = self.switch_stream.pair(self.schedule.time)
        drawn = self.others[self.rule, (other * self.other_counts.index_select(0, self.rule)).long()]
        self.rule.copy_(torch.where(switch, drawn, self.rule))
        stages = self.stages.index_select(0, self.rule)
        self.stage.copy_(torch.where(switch, (stage * stages).long(), (self.stage + paid) % stages))
        return paid.float(), torch.zeros_like(paid)

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        (pose, stage), stages = self.start_stream.pair(self.schedule.time), self.stages.index_select(0, self.first_rule)
        self.pose.copy_(torch.where(which, (pose * len(self.view_at)).long(), self.pose))
        self.rule.copy_(torch.where(which, self.first_rule, self.rule))
        self.stage.copy_(torch.where(which, (stage * stages).long(), self.stage))
        self.light.copy_(torch.where(which, self.arms[self.rule, (self.stage - 1) % stages], self.light))

    def true_places(self) -> Places:
        return posed(self.pose, layout().poses, ROWS)

    def sketch_frame(self, agent: int = 0) -> Sketch:
        (row, column, heading), due = layout().poses[self.pose[agent]], self.arms[self.rule[agent], self.stage[agent]]
        turn = (heading - NORTH) * math.pi / 2
        return Sketch(ground_of(ROWS), (row, column), turn, [Thing("reward", *WELLS[due], 0.8)])

    def tallies(self) -> Tallies:
        return {
            "success/inbound": (self.successes[:, 1], self.visits[:, 1]),
            "success/outbound": (self.successes[:, 0], self.visits[:, 0]),
            "success/per_visit": (self.successes.sum(1), self.visits.sum(1)),
        }
