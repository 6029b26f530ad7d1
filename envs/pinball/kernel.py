"""``Pinball`` for one agent, operation for operation: a bounce would magnify any difference in rounding."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, routine
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.envs.pinball.table import BALL, PIXEL, RADIUS, REACH
from torchsr.envs.pinball.world import SLOWEST

NEAR, RIM, SHADE = np.float32(REACH**2), np.float32(RADIUS + PIXEL / 2), np.float32(BALL / PIXEL)


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    noise: Stream
    starts: np.ndarray
    boxes: np.ndarray
    forces: np.ndarray
    pictures: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    directions: np.ndarray
    impulse: np.ndarray
    kept: np.ndarray
    step_reward: np.ndarray
    hold: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    held: np.ndarray
    wait: np.ndarray
    frame: np.ndarray
    substeps: int
    tick: float


@inline
def look(world: Arrays, k: int, phase: int, time: int) -> Seen:
    available = 1 << world.held[k] if world.wait[k] else (1 << len(world.directions)) - 1
    return Seen(0, time, available, world.held[:0], world.frame[k], 0)


@routine
def _draw(frame: np.ndarray, picture: np.ndarray, columns: np.ndarray, rows: np.ndarray, place: np.ndarray) -> None:
    for row in parallel_rows(len(rows)):
        for column in parallel(len(columns)):
            frame[row, column] = picture[row, column]
        up = rows[row] - place[1]
        for column in parallel(len(columns) if abs(up) < RIM else 0):
            side = columns[column] - place[0]
            ball = min(max((RIM - math.sqrt(side * side + up * up)) * SHADE, np.float32(0)), np.float32(BALL))
            frame[row, column] = max(frame[row, column], np.uint8(ball))


@inline
def _in_reach(x: np.float32, y: np.float32, force: np.ndarray) -> bool:
    return bool((x - force[0]) * (x - force[0]) + (y - force[1]) * (y - force[1]) < NEAR)


@inline
def move(world: Arrays, k: int, phase: int, action: int, time: int, sizes: Sizes) -> tuple[int, np.float32, bool]:
    place, speed, boxes, forces = world.position[k], world.velocity[k], world.boxes[phase], world.forces[phase]
    side = np.float32(1 if pair(world.noise, k, time)[0] < 0.5 else -1)
    for axis in range(2):
        speed[axis] += world.impulse[k] * world.directions[action, axis]
    reward, stopped = world.step_reward[k], False
    for _ in range(world.substeps):
        x, y = place[0], place[1]
        for axis in range(2):
            speed[axis] *= world.kept[k]
            ahead, other, bounces = place[axis] + speed[axis] * np.float32(world.tick), 1 - axis, False
            for box in range(len(boxes)):
                level = boxes[box, 0, other] < place[other] < boxes[box, 1, other]
                meets = max(ahead, place[axis]) > boxes[box, 0, axis] and min(ahead, place[axis]) < boxes[box, 1, axis]
                bounces |= level and meets
            if bounces:
                speed[axis] = -speed[axis]
            elif not stopped:
                place[axis] = ahead
        pay = along = across = np.float32(0)
        for field in range(len(forces)):
            force = forces[field]
            if _in_reach(place[0], place[1], force) and not _in_reach(x, y, force):
                pay, along, across = pay + force[2], along + force[4], across + force[5] * side
                stopped |= force[3] > 0
        reward += pay
        if along != 0 or across != 0:
            right, up = speed[0], speed[1]
            pace = max(np.float32(math.sqrt(right * right + up * up)), np.float32(SLOWEST))
            gain, swerve = along / pace, across / pace
            speed[0], speed[1] = right + (gain * right - swerve * up), up + (gain * up + swerve * right)
    world.held[k], world.wait[k] = action, (world.wait[k] - 1) % world.hold[k]
    _draw(world.frame[k], world.pictures[phase], world.columns, world.rows, place)
    return phase, reward, stopped


@inline
def restart(world: Arrays, k: int) -> None:
    phase = world.schedule.phase[k]
    for axis in range(2):
        world.position[k, axis], world.velocity[k, axis] = world.starts[phase, axis], 0
    world.wait[k] = 0
    _draw(world.frame[k], world.pictures[phase], world.columns, world.rows, world.position[k])
