"""Pinball: a ball on a table, pushed by the agent and seen from above."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, UInt8
from pydantic import Field
from torch import Tensor

from torchsr.core.env import Env, EnvSettings
from torchsr.core.geometry import Places, binned
from torchsr.core.kinds import Discrete, Image
from torchsr.core.population import Population
from torchsr.core.roles import Observation
from torchsr.core.schedule import Phase
from torchsr.core.settings import Count, Reward, Share, Weight
from torchsr.core.sketch import Sketch, Thing
from torchsr.core.spaces import Spaces
from torchsr.envs.pinball.table import (
    BALL,
    FAR,
    HEIGHT,
    HIGH,
    LOW,
    PIXEL,
    RADIUS,
    REACH,
    RING,
    WALL,
    WIDTH,
    ForceField,
    Number,
    Point,
    Table,
    Wall,
    pixel_centres,
)

SECONDS = 0.2  # of a step
SLOWEST = 1e-6
TARGET = ForceField(at=[0.02, 6.09], reward=1, ends=True)
BLOCK = ForceField(at=[0.02, 3.31], push=10, turn=116.6)


class PinballSettings(EnvSettings):
    max_steps: Count | None = 15
    """Cut episodes short at this length."""
    start: Point = Field([0.0, 0.0])
    """Where the ball lies when an episode begins, as [x, y]."""
    walls: list[Wall] = Field([], max_length=64)
    """Each as `{ x = [left, right], y = [bottom, top] }`."""
    fields: list[ForceField] = Field([TARGET], max_length=64)
    """Each as `{ at = [x, y], reward, ends, push, turn }`."""
    angles: list[Number] = Field([0.0, 0.5, -0.5], min_length=1, max_length=32)
    """The direction of each action, in radians leftwards from up. This list is no sweep."""
    impulse: Weight = 3.0
    """The speed that an action adds, at every step."""
    hold: Count = 3
    """An action is chosen every so many steps. In between, it is the only one available."""
    drag: Share = 0.1
    """The share of its speed that the ball loses in a second."""
    step_reward: Reward = -0.01
    """Added to the reward of every move; negative for a cost."""
    substeps: int = Field(12, strict=True, ge=1, le=64)
    """The parts into which a step of 0.2 seconds is cut."""


class PinballPhase(Phase):
    """Changes to the table hold until a later phase changes them again."""

    start: Point | None = None
    """Where the ball begins from now on."""
    walls: list[Wall] | None = Field(default=None, max_length=64)
    """All the walls from now on."""
    fields: list[ForceField] | None = Field(default=None, max_length=64)
    """All the fields from now on."""


class Pinball(Env):
    """By default the open table of the DHTM paper, with the target straight ahead.

    Each substep moves the ball along x and then along y. A move that would touch a wall is not made and the velocity
    is mirrored, so no speed takes the ball through one.
    """

    Settings: ClassVar[Any] = PinballSettings
    Phase = PinballPhase
    kernel = "torchsr.envs.pinball.kernel"

    starts: Float[Tensor, "phase 2"]
    boxes: Float[Tensor, "phase box 2 2"]
    forces: Float[Tensor, "phase field 6"]
    pictures: UInt8[Tensor, "phase height width"]
    columns: Float[Tensor, " width"]
    rows: Float[Tensor, " height"]
    directions: Float[Tensor, "action 2"]
    impulse: Float[Tensor, " agent"]
    kept: Float[Tensor, " agent"]  # of its speed, in a substep
    step_reward: Float[Tensor, " agent"]
    hold: Int[Tensor, " agent"]
    position: Float[Tensor, "agent 2"]
    velocity: Float[Tensor, "agent 2"]
    held: Int[Tensor, " agent"]  # the last action
    wait: Int[Tensor, " agent"]  # the steps until the next choice
    frame: UInt8[Tensor, "agent height width"]

    def __init__(self, settings: PinballSettings, protocol: Sequence[PinballPhase], population: Population) -> None:
        super().__init__(settings, protocol, population)
        tables = [Table(settings.start, settings.walls, settings.fields)]
        tables[0].check("env")
        for number, phase in enumerate([*protocol, PinballPhase()]):  # the schedule adds a last phase
            tables.append(tables[-1].changed(phase))
            tables[-1].check(phase.key_in_config(number))
        del tables[0]
        hold = settings.hold if isinstance(settings.hold, int) else 1  # a sweep has no one number to declare
        self.spaces = Spaces.of(Image(HEIGHT, WIDTH), Discrete(len(settings.angles)), stochastic=True, hold=hold)
        self.substeps, self.tick = settings.substeps, SECONDS / settings.substeps
        self.noise = population.stream("world")
        walls, fields = (max(len(getattr(table, key)) for table in tables) for key in ("walls", "fields"))
        columns, rows = pixel_centres()
        fixed = {
            "starts": np.array([table.start for table in tables], dtype=np.float32),
            "boxes": np.stack([table.boxes(walls) for table in tables]),
            "forces": np.stack([table.forces(max(fields, 1)) for table in tables]),
            "pictures": np.stack([table.picture() for table in tables]),
            "columns": columns,
            "rows": rows,
            "directions": np.array([(-np.sin(angle), np.cos(angle)) for angle in settings.angles], dtype=np.float32),
            "impulse": population.each(settings.impulse),
            "kept": 1 - population.each(settings.drag) * self.tick,
            "step_reward": population.each(settings.step_reward),
            "hold": population.each(settings.hold, torch.int64),
        }
        for name, table in fixed.items():
            self.register_buffer(name, torch.as_tensor(table), persistent=False)
        self.pushes = bool(self.forces[..., 4:].any())
        for name in ("position", "velocity"):
            self.register_buffer(name, torch.zeros(population.size, 2))
        for name in ("held", "wait"):
            self.register_buffer(name, torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("frame", torch.zeros(population.size, HEIGHT, WIDTH, dtype=torch.uint8))

    def observe(self) -> Observation:
        actions = torch.arange(self.spaces.actions, device=self.held.device)
        available = (self.wait == 0)[:, None] | (self.held[:, None] == actions)
        return Observation(self.frame.clone(), self.schedule.time.clone(), available)

    def move(
        self, action: Int[Tensor, " agent"], moving: Bool[Tensor, " agent"]
    ) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        phase = self.schedule.phase
        low, high = (side.unbind(2) for side in self.boxes.index_select(0, phase).unbind(2))
        *centre, pay, ends, along, across = self.forces.index_select(0, phase).unbind(2)
        across = across * torch.where(self.noise.pair(self.schedule.time)[0] < 0.5, 1.0, -1.0)[:, None]

        def in_reach(place: list[Tensor]) -> Bool[Tensor, "agent field"]:
            return (place[0] - centre[0]).square() + (place[1] - centre[1]).square() < REACH**2

        place = list(self.position.split(1, 1))
        speed = list((self.velocity + self.impulse[:, None] * self.directions.index_select(0, action)).split(1, 1))
        inside, ends = in_reach(place), ends > 0
        reward, stopped = self.step_reward[:, None], ~moving[:, None]
        for _ in range(self.substeps):
            for axis, other in ((0, 1), (1, 0)):
                speed[axis] = speed[axis] * self.kept[:, None]
                ahead = place[axis] + speed[axis] * self.tick
                level = (low[other] < place[other]) & (place[other] < high[other])
                meets = (ahead.maximum(place[axis]) > low[axis]) & (ahead.minimum(place[axis]) < high[axis])
                bounces = (level & meets).any(1, keepdim=True)
                place[axis] = torch.where(bounces | stopped, place[axis], ahead)
                speed[axis] = torch.where(bounces, -speed[axis], speed[axis])
            outside, inside = ~inside, in_reach(place)
            entered = inside & outside
            reward = reward + (pay * entered).sum(1, keepdim=True)
            stopped = stopped | (ends & entered).any(1, keepdim=True)
            if self.pushes:
                pace = (speed[0].square() + speed[1].square()).sqrt().clamp(min=SLOWEST)
                gain, swerve = ((part * entered).sum(1, keepdim=True) / pace for part in (along, across))
                speed = [
                    speed[0] + (gain * speed[0] - swerve * speed[1]),
                    speed[1] + (gain * speed[1] + swerve * speed[0]),
                ]

        self.position.copy_(torch.cat(place, 1))
        self.velocity.copy_(torch.where(moving[:, None], torch.cat(speed, 1), self.velocity))
        self.held.copy_(torch.where(moving, action, self.held))
        self.wait.copy_((self.wait - moving.long()) % self.hold)
        self._draw()
        return reward[:, 0], stopped[:, 0]

    def true_places(self) -> Places:
        return binned(self.position, LOW, HIGH)

    def sketch_frame(self, agent: int = 0) -> Sketch:
        phase, left, top = int(self.schedule.phase[agent]), float(self.columns[0]), float(self.rows[0])

        def at(x: float, y: float) -> tuple[float, float]:
            return (top - y) / PIXEL, (x - left) / PIXEL

        things = [
            Thing("reward" if pay > 0 else "danger" if pay else "object", *at(x, y), 2 * RING[1] / PIXEL)
            for x, y, pay, *_ in self.forces[phase].tolist()
            if abs(x) < FAR
        ]
        ground, ball = -(self.pictures[phase].cpu() == WALL).long(), at(*self.position[agent].tolist())
        return Sketch(ground, ball, things=things, agent_size=2 * RADIUS / PIXEL)

    def restart(self, which: Bool[Tensor, " agent"]) -> None:
        start = self.starts.index_select(0, self.schedule.phase)
        self.position.copy_(torch.where(which[:, None], start, self.position))
        self.velocity.masked_fill_(which[:, None], 0)
        self.wait.masked_fill_(which, 0)
        self._draw()

    def _draw(self) -> None:
        """The ball's edge fades over one pixel."""
        x, y = self.position[:, :, None, None].unbind(1)
        distance = ((self.columns - x).square() + (self.rows[:, None] - y).square()).sqrt()
        ball = ((RADIUS + PIXEL / 2 - distance) * (BALL / PIXEL)).clamp(0, BALL).to(torch.uint8)
        self.frame.copy_(self.pictures.index_select(0, self.schedule.phase).maximum(ball))


class BlockedPinball(Pinball):
    """The open table with a field before the target that knocks the ball aside."""

    kernel = Pinball.kernel

    class Settings(PinballSettings):
        fields: list[ForceField] = Field([TARGET, BLOCK], max_length=64)


class PinballMaze(Pinball):
    """A wall between the ball and the target, with a door on the right."""

    kernel = Pinball.kernel

    class Settings(PinballSettings):
        max_steps: Count | None = 30
        start: Point = Field([-2.82, 3.33])
        walls: list[Wall] = Field([Wall(x=[-3.86, 1.14], y=[4.675, 4.945])], max_length=64)
        fields: list[ForceField] = Field([ForceField(at=[-2.8, 6.4], reward=1, ends=True)], max_length=64)
        angles: list[Number] = Field([-0.1, 1.5, -1.6, 3.0], min_length=1, max_length=32)
