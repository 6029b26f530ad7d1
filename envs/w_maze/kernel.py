"""``WMaze`` for one agent. Its place is the time at which its trial began."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes

ACTIONS = 3


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    start_stream: Stream
    switch_stream: Stream
    next_pose: np.ndarray
    view_at: np.ndarray
    arm: np.ndarray
    arms: np.ndarray
    stages: np.ndarray
    hub: np.ndarray
    others: np.ndarray
    other_counts: np.ndarray
    first_rule: np.ndarray
    switch_steps: np.ndarray
    pose: np.ndarray
    rule: np.ndarray
    stage: np.ndarray
    light: np.ndarray
    visits: np.ndarray
    successes: np.ndarray
    views: int
    lit: bool


@inline
def _any_of(count: int, draw: np.float32) -> int:
    return int(draw * np.float32(count))


@inline
def enter(world: Arrays, k: int) -> int:
    """The loop counts ``episode_steps`` only at a stretch's end, so a step works it out from this."""
    return int(world.schedule.time[k] - world.schedule.episode_steps[k])


@inline
def look(world: Arrays, k: int, began: int, time: int) -> Seen:
    seen = world.view_at[world.pose[k]] + (world.views * world.light[k] if world.lit else 0)
    return Seen(index(seen), time, (1 << ACTIONS) - 1, world.pose[:0], None, 0)


@inline
def move(world: Arrays, k: int, began: int, action: int, time: int, sizes: Sizes) -> tuple[int, np.float32, bool]:
    rule = world.rule[k]
    world.pose[k] = world.next_pose[world.pose[k] * ACTIONS + action]
    arm, due = world.arm[world.pose[k]], world.arms[rule, world.stage[k]]
    inbound = int(due == world.hub[rule])
    if arm >= 0:
        world.visits[k, inbound] += 1
    if arm == due:
        world.successes[k, inbound] += 1
        world.light[k], world.stage[k] = arm, (world.stage[k] + 1) % world.stages[rule]
    steps = time + 1 - began
    if steps >= world.switch_steps[k] and steps % world.switch_steps[k] == 0:
        other, stage = pair(world.switch_stream, k, time)
        world.rule[k] = world.others[rule, _any_of(world.other_counts[rule], other)]
        world.stage[k] = _any_of(world.stages[world.rule[k]], stage)
    return began, np.float32(arm == due), False


@inline
def restart(world: Arrays, k: int) -> None:
    (pose, stage), stages = pair(world.start_stream, k, world.schedule.time[k]), world.stages[world.first_rule[k]]
    world.pose[k], world.rule[k] = _any_of(len(world.view_at), pose), world.first_rule[k]
    world.stage[k] = _any_of(stages, stage)
    world.light[k] = world.arms[world.rule[k], (world.stage[k] + stages - 1) % stages]
