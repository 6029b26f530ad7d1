"""``q-learning`` and ``dyna-q``, which may also forget, and learn from losses at a rate of their own."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learner import Move, Rates, fill, offered_bits, rate_for
from torchsr.fit.kernels.routes import Routes, find_routes, new_routes
from torchsr.fit.kernels.samples import ONLY, forget_all, new_memory, remember_move
from torchsr.fit.setup import Setup
from torchsr.tabular.kernels.outcomes import Replay, draw


class Arrays(NamedTuple):
    q: np.ndarray
    traces: np.ndarray
    taken: np.ndarray
    """Which pairs this trial has had."""
    offered: np.ndarray
    memory: Replay
    sizes: Any
    routes: Routes
    from_open: bool


def new_arrays(name: str, setup: Setup) -> Arrays:
    _, states, actions = setup.task.moves.shape
    tables = np.zeros(states * actions), np.zeros(states * actions), np.zeros(states * actions, bool)
    memory = new_memory(setup, name == "dyna-q")
    return Arrays(*tables, np.zeros(states, np.int64), *memory, new_routes(setup.task), setup.from_open)


@inline
def reset(m: Arrays, p: Rates, task: Task, choices: Choices, begin: int, end: int) -> None:
    fill(m.q, 0.0)
    fill(m.traces, 0.0)
    fill(m.taken, 0.0)
    forget_all(m.memory)
    if m.from_open and find_routes(m.routes, task, choices.layout[begin]):
        for pair in range(len(m.q)):
            near = task.neighbours[pair // m.sizes.actions, pair % m.sizes.actions]
            m.q[pair] = p.gamma ** m.routes.distance[near] if near >= 0 else 0.0


@inline
def look(m: Arrays, p: Rates, task: Task, layout: int, state: int, values: np.ndarray) -> None:
    m.offered[state] = offered_bits(task, layout, state)
    for action in range(len(values)):
        values[action] = m.q[state * len(values) + action]


@inline
def _best(m: Arrays, state: int) -> float:
    """Return the highest value among the moves last seen open. A state may offer none."""
    best = -np.inf
    for action in range(m.sizes.actions):
        best = max(best, m.q[state * m.sizes.actions + action]) if m.offered[state] >> action & 1 else best
    return float(best) if m.offered[state] else 0.0


@inline
def _back_up(m: Arrays, p: Rates, pair: int, target: float) -> float:
    error = target - m.q[pair]
    m.q[pair] += rate_for(error, p.rate, p.loss_rate) * error
    return float(error)


@inline
def learn(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    pair, target = move.state * m.sizes.actions + move.action, move.reward
    if not move.ends:
        m.offered[move.after] = offered_bits(task, move.layout, move.after)
        target += p.gamma * _best(m, move.after)
    if p.trace_lambda > 0:
        error, m.traces[pair] = target - _best(m, move.state), 0.0
        change, kept = rate_for(error, p.rate, p.loss_rate) * error, p.gamma * p.trace_lambda
        for other in range(len(m.q)):
            m.q[other] += change * kept * m.traces[other]
            m.traces[other] *= kept * (not move.last)
        m.traces[pair] = not move.last
    error, m.taken[pair] = _back_up(m, p, pair, target), True
    if m.memory.samples[0]:
        remember_move(m.memory, move, m.sizes)
    for order in range(m.memory.samples[0]):
        old, (other, slot) = m.memory.outcomes, draw(m.memory, ONLY, move.time, order, m.sizes)
        ahead = 0.0 if old.terminated[0, other, slot] else _best(m, old.next_state[0, other, slot])
        _back_up(m, p, other, old.reward[0, other, slot] + p.gamma * ahead)
    for other in range(len(m.q) if move.last and p.forgetting > 0 else 0):
        m.q[other] *= 1.0 if m.taken[other] else 1 - p.forgetting
        m.taken[other] = False
    return error
