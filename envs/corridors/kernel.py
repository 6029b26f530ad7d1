"""``Corridors`` for one agent. Its place is the side that the food is on."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    next_pose: np.ndarray
    fed: np.ndarray
    views: np.ndarray
    scripts: np.ndarray
    food_left: np.ndarray
    move_every: np.ndarray
    scripted: np.ndarray
    step_reward: np.ndarray
    pose: np.ndarray
    script: np.ndarray
    moves: np.ndarray
    episodes: np.ndarray
    start: int


@inline
def enter(world: Arrays, k: int) -> int:
    return index((world.episodes[k] // world.move_every[k] + (not world.food_left[k])) % 2)


@inline
def look(world: Arrays, k: int, side: int, time: int) -> Seen:
    available = (1 << world.next_pose.shape[1]) - 1
    if world.scripted[k] and world.moves[k]:
        available = 1 << world.scripts[world.script[k], world.moves[k] % world.scripts.shape[1]]
    return Seen(0, time, available, world.pose[:0], world.views[side, world.pose[k]], 0)


@inline
def move(world: Arrays, k: int, side: int, action: int, time: int, sizes: Sizes) -> tuple[int, np.float32, bool]:
    if world.moves[k] == 0:
        world.script[k] = action
    world.pose[k] = world.next_pose[world.pose[k], action]
    world.moves[k] += 1
    fed = world.fed[side, world.pose[k]]
    over = world.scripted[k] and world.moves[k] == world.scripts.shape[1]
    return side, world.step_reward[k] + np.float32(fed), fed or over


@inline
def restart(world: Arrays, k: int) -> None:
    world.episodes[k] += world.moves[k] > 0
    world.pose[k], world.moves[k] = world.start, 0
