"""Any ``TabledEnv`` for one agent. Its place is the first row of its layout, and its state."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.envs.finite import elements_kernel as elements
from torchsr.envs.finite.verdicts import BY_RETURN, RIGHT

Place = tuple[int, int]


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    noise: Stream
    start_stream: Stream
    next_state: np.ndarray
    chance: np.ndarray
    reward: np.ndarray
    ends: np.ndarray
    offered: np.ndarray
    ahead: np.ndarray
    observed: np.ndarray
    context: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    start_count: np.ndarray
    in_turn: np.ndarray
    layout: np.ndarray
    place: np.ndarray
    verdicts: np.ndarray
    elements: elements.Arrays  # or None


@inline
def enter(world: Arrays, k: int) -> Place:
    layout = world.layout[k, world.schedule.phase[k]] + elements.cue_of(world.elements, k)
    return layout * len(world.cells), world.place[k]


@inline
def leave(world: Arrays, k: int, place: Place) -> None:
    world.place[k] = place[1]


@inline
def look(world: Arrays, k: int, place: Place, time: int) -> Seen:
    row = index(place[0] + place[1])
    return Seen(index(world.observed[row]), time, world.offered[row], world.ahead[row], None, world.context[row])


@inline
def move(world: Arrays, k: int, place: Place, action: int, time: int, sizes: Sizes) -> tuple[Place, np.float32, bool]:
    row, outcome = index(place[0] + place[1]), 0
    if sizes.outcomes > 1:
        outcome = choose(world.chance[row, action], sizes.outcomes, pair(world.noise, k, time)[0])
    entry = (row, action, outcome)
    reward, ends = elements.pay(world.elements, k, entry, time, world.reward[entry], world.ends[entry])
    return (place[0], index(world.next_state[entry])), reward, ends


@inline
def was_correct(world: Arrays, k: int, place: Place, total: float, terminated: bool) -> bool:
    verdict = world.verdicts[place[0] + place[1]]
    if verdict == BY_RETURN:
        return total > 0
    return terminated and elements.is_best(world.elements, k, place[0] // len(world.cells), place[1], verdict == RIGHT)


@inline
def restart(world: Arrays, k: int) -> None:
    clock = world.schedule
    layout = world.layout[k, clock.phase[k]]
    layout += elements.begin_trial(world.elements, k, layout)
    count, which = world.start_count[layout], 0
    if count > 1:
        drawn = int(pair(world.start_stream, k, clock.time[k])[0] * np.float32(count))
        which = clock.phase_episodes[k] % count if world.in_turn[clock.phase[k]] else drawn
    world.place[k] = world.starts[layout, which]
