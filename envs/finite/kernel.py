"""Any ``TabledEnv`` for one agent. Its place is the first row of its layout, and its state."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.schedule import EXTRA, JUDGED
from torchsr.envs.finite import elements_kernel as elements
from torchsr.envs.finite.verdicts import BY_GOAL, BY_RETURN, FORCED_EXTRA, NO_CHOICE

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
    origin: np.ndarray
    merit: np.ndarray
    rule: np.ndarray
    bar: np.ndarray
    elements: elements.Arrays  # or None


@inline
def _layout(world: Arrays, k: int) -> int:
    return world.layout[k, world.schedule.phase[k]] + elements.cue_of(world.elements, k)


@inline
def enter(world: Arrays, k: int) -> Place:
    return _layout(world, k) * len(world.cells), world.place[k]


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
    layout = _layout(world, k)
    origin = index(world.origin[k])
    if world.rule[layout, origin] == BY_RETURN:
        return total >= world.bar[layout, origin]
    right = world.merit[index(place[0] + place[1])] >= world.bar[layout, origin]
    return terminated and elements.is_best(world.elements, k, layout, origin, place[1], right)


@inline
def kind_of_trial(world: Arrays, k: int, place: Place, terminated: bool) -> int:
    layout = _layout(world, k)
    origin = index(world.origin[k])
    rule = world.rule[layout, origin]
    if rule == FORCED_EXTRA:
        return EXTRA
    if rule == BY_GOAL:
        return JUDGED if terminated and not elements.is_tied(world.elements, k, layout, origin) else 0
    return 0 if rule == NO_CHOICE else JUDGED


@inline
def restart(world: Arrays, k: int) -> None:
    clock = world.schedule
    layout = world.layout[k, clock.phase[k]]
    layout += elements.begin_trial(world.elements, k, layout)
    count, which = world.start_count[layout], 0
    if count > 1:
        drawn = int(pair(world.start_stream, k, clock.time[k])[0] * np.float32(count))
        which = clock.phase_episodes[k] % count if world.in_turn[clock.phase[k]] else drawn
    world.origin[k] = which
    world.place[k] = world.starts[layout, which]
