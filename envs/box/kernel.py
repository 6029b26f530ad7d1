"""``NoisyBox`` for one agent. Its place is the phase."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.arena import Spot, crosses
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream, normals, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.envs.box.laws import INSET

ZERO, HALF = np.float32(0), np.float32(0.5)


class Laws(NamedTuple):
    cell_stream: Stream
    start_stream: Stream
    noise_stream: Stream
    walls: np.ndarray
    cells: np.ndarray
    cell_count: np.ndarray
    stride: np.ndarray
    noise: np.ndarray
    size: np.ndarray
    cell: float


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    laws: Laws
    regions: np.ndarray
    position: np.ndarray
    seen: np.ndarray


@inline
def look(world: Arrays, k: int, phase: int, time: int) -> Seen:
    spot = Spot(world.seen[k, 0], world.seen[k, 1], world.position[k, 0], world.position[k, 1])
    return Seen(0, time, None, world.laws.cell_count[:0], spot, 0)


@inline
def _put(world: Arrays, k: int, x: np.float32, y: np.float32, counter: int) -> None:
    (right, up), noise = normals(world.laws.noise_stream, k, counter), world.laws.noise[k]
    world.position[k, 0], world.position[k, 1] = x, y
    world.seen[k, 0], world.seen[k, 1] = x + noise * right, y + noise * up


@inline
def _reflected(value: np.float32, length: np.float32) -> np.float32:
    return max(min(abs(value), length + length - abs(value)), ZERO)


@inline
def move(
    world: Arrays, k: int, phase: int, action: np.float32, time: int, sizes: Sizes
) -> tuple[int, np.float32, bool]:
    laws, x, y = world.laws, world.position[k, 0], world.position[k, 1]
    to_x = _reflected(x + laws.stride[k] * math.cos(action), laws.size[0, 0])
    to_y = _reflected(y + laws.stride[k] * math.sin(action), laws.size[1, 0])
    if not crosses(laws.walls[k], x, y, to_x, to_y):
        x, y = to_x, to_y
    _put(world, k, x, y, 2 * time + 1)
    reward = ZERO
    for number in range(world.regions.shape[2]):
        region = world.regions[k, phase, number]
        if region[3] != 0 and not crosses(laws.walls[k], x, y, region[0], region[1]):
            right, up = x - region[0], y - region[1]
            squared = (right * right + up * up) / (region[2] * region[2])
            reward += region[3] * (np.float32(squared <= 1) if region[4] > 0 else math.exp(-HALF * squared))
    return phase, reward, False


@inline
def restart(world: Arrays, k: int) -> None:
    laws, time = world.laws, world.schedule.time[k]
    centre = laws.cells[k, int(pair(laws.cell_stream, k, time)[0] * np.float32(laws.cell_count[k]))]
    (right, up), side = pair(laws.start_stream, k, time), np.float32(laws.cell * INSET)
    _put(world, k, centre[0] + (right - HALF) * side, centre[1] + (up - HALF) * side, 2 * time)
