"""Two corridors in a first-person view, with food in one of them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torchsr.core.env import Env, EnvSettings
from torchsr.core.geometry import Places, posed
from torchsr.core.kinds import Discrete, Image
from torchsr.core.population import Population
from torchsr.core.roles import Observation
from torchsr.core.settings import Count, Reward, Switch
from torchsr.core.sketch import Sketch, Thing, ground_of
from torchsr.core.spaces import Spaces
from torchsr.envs.corridors.view import FOOD, PLAN, SIZE, arena

SCRIPTS = ("LFFRF", "FLRLR", "RFFLF")  # by first action: into the left corridor, turning on the spot, into the right


class CorridorsSettings(EnvSettings):
    max_steps: Count | None = 50
    """Cut episodes short at this length."""
    food_left: Switch = True
    """The food begins in the left corridor."""
    move_every: Count = 300
    """The food changes corridor after every so many episodes."""
    scripted: Switch = True
    """An episode's first action picks one of three scripts of five moves. If false, the agent roams freely."""
    step_reward: Reward = -0.01
    """Added to the reward of every move; negative for a cost."""


class Corridors(Env):
    """The agent turns left, steps forward or turns right. Food pays 1; it, or a script's end, ends the episode."""

    Settings = CorridorsSettings
    kernel = "torchsr.envs.corridors.kernel"

    next_pose: Int[Tensor, "pose action"]
    fed: Bool[Tensor, "side pose"]
    views: UInt8[Tensor, "side pose height width"]
    scripts: Int[Tensor, "script move"]
    food_left: Bool[Tensor, " agent"]
    move_every: Int[Tensor, " agent"]
    scripted: Bool[Tensor, " agent"]
    step_reward: Float[Tensor, " agent"]
    pose: Int[Tensor, " agent"]
    script: Int[Tensor, " agent"]
    moves: Int[Tensor, " agent"]  # in this episode
    episodes: Int[Tensor, " agent"]  # that have ended

    def __init__(self, settings: CorridorsSettings, protocol: Sequence[Any], population: Population) -> None:
        super().__init__(settings, protocol, population)
        self.spaces = Spaces.of(Image(SIZE, SIZE), Discrete(3))
        *tables, self.start, _ = arena()
        fixed = dict(zip(("next_pose", "fed", "views"), map(torch.tensor, tables), strict=True)) | {
            "scripts": torch.tensor([["LFR".index(move) for move in script] for script in SCRIPTS]),
            "food_left": population.each(settings.food_left, torch.bool),
            "move_every": population.each(settings.move_every, torch.int64),
            "scripted": population.each(settings.scripted, torch.bool),
            "step_reward": population.each(settings.step_reward),
        }
        for name, table in fixed.items():
            self.register_buffer(name, table, persistent=False)
        for name in ("pose", "script", "moves", "episodes"):
            self.register_buffer(name, torch.zeros(population.size, dtype=torch.int64))

    def side(self) -> Int[Tensor, " agent"]:
        """Return where the food is: 0 on the left, 1 on the right."""
        return (self.episodes // self.move_every + ~self.food_left) % 2

    def observe(self) -> Observation:
        due = self.scripts[self.script, self.moves % self.scripts.shape[1]]
        free = ~self.scripted | (self.moves == 0)
        available = free[:, None] | (due[:, None] == torch.arange(self.spaces.actions, device=due.device))
        return Observation(self.views[self.side(), self.pose], self.schedule.time.clone(), available)

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        self.script.copy_(torch.where(moving & (self.moves == 0), action, self.script))
        self.pose.copy_(torch.where(moving, self.next_pose[self.pose, action], self.pose))
        self.moves.add_(moving)
        fed = self.fed[self.side(), self.pose]
        return self.step_reward + fed, fed | (self.scripted & (self.moves == self.scripts.shape[1]))

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        self.episodes.add_(which & (self.moves > 0))
        self.pose.masked_fill_(which, self.start)
        self.moves.masked_fill_(which, 0)

    def true_places(self) -> Places:
        return posed(self.pose, arena().poses, PLAN)

    def sketch_frame(self, agent: int = 0) -> Sketch:
        (row, column, facing), food = arena().poses[self.pose[agent]], FOOD[self.side()[agent]]
        return Sketch(ground_of(PLAN), (row, column), facing * math.pi / 2, [Thing("reward", *food, 0.6)])
