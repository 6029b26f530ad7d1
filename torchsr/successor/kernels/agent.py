"""``DHTMAgent`` for one agent."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, routine
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rows import clear, dot
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.dhtm.kernels import memory as dhtm
from torchsr.successor.agents import DHTMAgent
from torchsr.successor.kernels import encoder, planner, scores
from torchsr.successor.kernels import head as linear

YES: Any = np.True_  # numba would compile a routine anew for a literal
NO: Any = np.False_


class Arrays(NamedTuple):
    camera: encoder.Camera
    pooler: encoder.Pooler
    """Both are None in a world of numbered states."""
    memory: dhtm.Arrays
    planner: planner.Arrays
    head: linear.Arrays
    scores: scores.Arrays
    stream: Stream
    symbols: np.ndarray
    q: np.ndarray
    target: np.ndarray


class Scratch(NamedTuple):
    planning: planner.Scratch
    places: np.ndarray


def new_scratch(agent: DHTMAgent, sizes: Sizes) -> Scratch:
    return Scratch(planner.new_scratch(agent.memory), np.zeros(agent.scores.visits.shape[1], dtype=np.uint32))


@inline
def _places(camera: Any, k: int, symbols: np.ndarray, room: np.ndarray) -> int:
    if camera is None:  # numba decides this when it compiles
        room[0] = symbols[0]
        return 1
    return encoder.listed(camera.events[k], room)


@inline
def _encode(camera: Any, pooler: Any, k: int, frame: Any, first: bool, online: bool, symbols: Any, room: Any) -> None:
    if camera is not None:
        encoder.film(camera, k, frame, first)
        events = room.places[: _places(camera, k, symbols, room.places)]
        encoder.pool(pooler, k, events, room.planning.head.features, symbols)
        if online:
            encoder.learn(pooler, k, events, symbols)


@routine
def _take_in(m: Arrays, k: int, state: int, frame: Any, action: int, online: bool, room: Scratch) -> None:
    m.symbols[k, 0] = state
    _encode(m.camera, m.pooler, k, frame, action < 0, online, m.symbols[k], room)
    dhtm.observe(m.memory, k, room.planning.memory, m.symbols[k], action, m.scores.expected[k])
    if online:
        dhtm.learn(m.memory, k, room.planning.memory)


@inline
def _entry(m: Arrays, k: int, variable: int) -> int:
    return variable * m.memory.columns + m.symbols[k, variable]


@routine
def _judge(m: Arrays, k: int, room: planner.Scratch) -> np.float32:
    """Leave the belief in ``state`` and the head's answer in ``features``; return that answer's worth."""
    dhtm.present(m.memory, k, room.state)
    linear.apply(m.head, k, room.state, np.float32(1), room.head)
    return dot(room.head.features, m.planner.rewards[k]) / np.float32(m.planner.variables)


@routine
def sense(m: Arrays, k: int, seen: Seen, first: bool, online: bool, scratch: Scratch) -> None:
    room, target, variables = scratch.planning, m.target[k], m.planner.variables
    if first:
        _take_in(m, k, seen.state, seen.frame, planner.NO_ACTION, online, scratch)
        m.scores.age[k] = 0
        m.scores.episodes[k] += 1
    dhtm.segments.refresh(m.memory.segments, k, room.memory.found)
    choosing = seen.available & (seen.available - 1) != 0
    by_memory = planner.plan(m.planner, m.memory, m.head, k, room, choosing, m.q[k], target)
    for variable in range(variables):
        by_memory += m.planner.rewards[k, _entry(m, k, variable)] / np.float32(variables)
    places = scratch.places[: _places(m.camera, k, m.symbols[k], scratch.places)]
    scores.note_plan(m.scores, k, target, (_judge(m, k, room), by_memory), places)
    for variable in range(variables):
        target[_entry(m, k, variable)] += 1
    if online:
        linear.learn(m.head, k, room.state, target, room.head)


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: Scratch) -> int:
    planner.policy(m.planner, k, m.q[k], seen.available, scratch.planning.q)
    return choose(scratch.planning.q, sizes.actions, pair(m.stream, k, seen.time)[1])


@routine
def _follow(m: Arrays, k: int, move: Move, online: bool, scratch: Scratch) -> None:
    _take_in(m, k, move.next_state, move.next_frame, move.action, online, scratch)
    scores.note_observation(m.scores, k, m.symbols[k])
    if not online:
        return
    room, rewards, endings, rate = (
        scratch.planning,
        m.planner.rewards[k],
        m.planner.endings[k],
        m.planner.reward_rate[k],
    )
    clear(room.generated)
    for variable in range(m.planner.variables):
        entry = _entry(m, k, variable)
        rewards[entry] += rate * (move.reward - rewards[entry])
        endings[entry] += rate * (np.float32(move.terminated) - endings[entry])
        room.generated[entry] = 1
    if move.terminated:
        _judge(m, k, room)
        linear.learn(m.head, k, room.state, room.generated, room.head)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: Scratch) -> None:
    _follow(m, k, move, YES, scratch)


@inline
def watch(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: Scratch) -> None:
    _follow(m, k, move, NO, scratch)
