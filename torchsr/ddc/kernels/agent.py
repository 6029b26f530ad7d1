"""``DDCAgent`` and its ``Controller`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.arena import Spot
from torchsr.core.kernels.jit import inline, routine
from torchsr.core.kernels.parallel import parallel_rows
from torchsr.core.kernels.random import Stream, any_action, pair
from torchsr.core.kernels.rows import add_scaled, copy, dot
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.ddc.agent import DDCAgent
from torchsr.ddc.kernels import memory


class Transitions(NamedTuple):
    sums: np.ndarray


class Controller(NamedTuple):
    transitions: Transitions
    rewards: np.ndarray
    drive: np.ndarray
    candidates: np.ndarray
    fresh: np.ndarray
    reward_rate: np.ndarray
    turn: float


class Arrays(NamedTuple):
    memory: memory.Arrays
    controller: Controller
    stream: Stream
    latent: np.ndarray
    inferred: np.ndarray
    epsilon: np.ndarray
    exploring: np.ndarray
    code: np.ndarray
    scores: np.ndarray


class Scratch(NamedTuple):
    inputs: np.ndarray
    before: np.ndarray
    ring: np.ndarray


def new_scratch(agent: DDCAgent, sizes: Sizes) -> Scratch:
    features = agent.memory.features
    return Scratch(*(np.zeros(size, dtype=np.float32) for size in (3 * features, features, agent.controller.ring)))


@routine
def _take_in(m: Arrays, k: int, spot: Spot, heading: np.float32, first: bool | np.bool_, scratch: Scratch) -> None:
    if m.inferred[k]:
        memory.observe(m.memory, k, spot.x, spot.y, heading, first, scratch.inputs)
        copy(m.code[k, :, 0], m.memory.code[k, :, 0])
    else:
        x, y = (spot.true_x, spot.true_y) if m.latent[k] else (spot.x, spot.y)
        code = scratch.inputs[: len(scratch.before)]
        memory.encode(m.memory.basis, k, x, y, code)
        copy(m.code[k, :, 0], code)


@inline
def sense(m: Arrays, k: int, seen: Seen, first: bool, online: bool, scratch: Scratch) -> None:
    m.exploring[k] = online
    if first:
        _take_in(m, k, seen.frame, np.float32(0), first, scratch)


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: Scratch) -> np.float32:
    whether, which = pair(m.stream, k, seen.time)
    if m.exploring[k] and whether < m.epsilon[k]:
        return any_action(None, which, sizes)
    controller, best, top = m.controller, 0, np.float32(-np.inf)
    for neuron in parallel_rows(len(scratch.ring)):
        scratch.ring[neuron] = dot(controller.drive[k, neuron], m.code[k, :, 0])
    for heading in range(controller.candidates.shape[1]):
        value = dot(controller.candidates[k, heading], scratch.ring)
        if value > top:
            best, top = heading, value
    return np.float32(controller.turn) * np.float32(best)


@inline
def _score(m: Arrays, k: int, spot: Spot) -> None:
    basis, code, surprise = m.memory.basis, m.code[k, :, 0], np.float32(0)
    x, y = basis.middle[0, 0] + dot(basis.moments[k, 0], code), basis.middle[1, 0] + dot(basis.moments[k, 1], code)
    for feature in range(len(code)):
        error = code[feature] - m.memory.prior[k, feature, 0]
        surprise += error * error
    m.scores[k, 0] += math.hypot(x - spot.true_x, y - spot.true_y)
    m.scores[k, 1] += math.hypot(spot.x - spot.true_x, spot.y - spot.true_y)
    m.scores[k, 2] += surprise
    m.scores[k, 3] += m.memory.report[k, 0]
    m.scores[k, 4] += 1


@inline
def watch(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: Scratch) -> None:
    _take_in(m, k, move.next_frame, np.float32(move.action), np.bool_(False), scratch)
    if m.inferred[k]:
        _score(m, k, move.next_frame)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: Scratch) -> None:
    controller, before, after = m.controller, scratch.before, m.code[k, :, 0]
    copy(before, after)
    watch(m, k, seen, move, sizes, scratch)
    sums, count = controller.transitions.sums[k], len(before)
    for feature in parallel_rows(count):
        if before[feature] != 0:
            add_scaled(sums[feature], before[feature], before)
        if after[feature] != 0:
            add_scaled(sums[count + feature], after[feature], before)
    error = move.reward - dot(controller.rewards[k, 0], after)
    gain = controller.reward_rate[k] * error / max(dot(after, after), np.float32(1 / count))
    add_scaled(controller.rewards[k, 0], gain, after)
    controller.fresh[k] = True
