"""``sr-dyna``. With a ``weight_rate`` it is the agent whose ``weight_rule`` is ``reward``, and otherwise ``model``."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels import random
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learner import Move, Rates, add_scaled, dot, fill, make_identity, move_row, offered_bits
from torchsr.fit.kernels.routes import Routes, find_routes, new_routes, route_share
from torchsr.fit.kernels.samples import ONLY, forget_all, new_memory, remember_move, stream
from torchsr.fit.setup import Setup
from torchsr.tabular.kernels.outcomes import Replay, draw, samples


class Arrays(NamedTuple):
    matrix: np.ndarray
    weights: np.ndarray
    offered: np.ndarray
    followed_by: np.ndarray
    waiting: np.ndarray
    """The state and the action of the move that waits for the next action, or -1; and its reward."""
    memory: Replay
    sizes: Any
    ties: random.Stream
    routes: Routes
    from_open: bool


def new_arrays(name: str, setup: Setup) -> Arrays:
    (_, states, actions), (memory, sizes) = setup.task.moves.shape, new_memory(setup, True)
    tables = np.eye(states * actions), np.zeros(states * actions), np.zeros(states, np.int64)
    waiting = np.zeros(memory.outcomes.weight.shape[1:], np.int64), np.zeros(3)
    return Arrays(*tables, *waiting, memory, sizes, stream("act"), new_routes(setup.task), setup.from_open)


@inline
def reset(m: Arrays, p: Rates, task: Task, choices: Choices, begin: int, end: int) -> None:
    make_identity(m.matrix)
    fill(m.weights, 0.0)
    forget_all(m.memory)
    m.waiting[0], actions = -1, m.sizes.actions
    for place in range(find_routes(m.routes, task, choices.layout[begin]) if m.from_open else 0):
        near = m.routes.queue[place]  # the pairs that lead to nearer states come first
        for back in range(actions):
            if task.neighbours[near, back] >= 0:
                pair = task.neighbours[near, back] * actions + (back + 2) % actions
                m.weights[pair] = m.routes.distance[near] == 0
                for action in range(actions):
                    share = p.gamma * route_share(m.routes, task, near, action)
                    add_scaled(m.matrix[pair], share, m.matrix[near * actions + action])


@inline
def look(m: Arrays, p: Rates, task: Task, layout: int, state: int, values: np.ndarray) -> None:
    m.offered[state] = offered_bits(task, layout, state)
    for action in range(len(values)):
        values[action] = dot(m.matrix[state * len(values) + action], m.weights)


@routine
def _best(m: Arrays, state: int) -> tuple[float, int]:
    """Return the highest value among the moves last seen open, and a bit for each move that has it."""
    top, bits = 0.0, 0
    for action in range(m.sizes.actions):
        if m.offered[state] >> action & 1:
            value = dot(m.matrix[state * m.sizes.actions + action], m.weights)
            if not bits or value >= top:
                top, bits = value, (bits if value == top else 0) | 1 << action
    return top, bits


@routine
def _learn_move(m: Arrays, p: Rates, move: Move, next_action: int) -> None:
    pair, old = move.state * m.sizes.actions + move.action, m.memory.outcomes
    m.followed_by[pair, remember_move(m.memory, move, m.sizes)] = next_action
    if p.weight_rate >= 0:
        m.weights[pair] += p.weight_rate * (move.reward - m.weights[pair])
    else:
        paid = total = 0.0
        for slot in range(m.sizes.slots):
            paid += old.weight[0, pair, slot] * old.reward[0, pair, slot]
            total += old.weight[0, pair, slot]
        m.weights[pair] = paid / total
    move_row(m.matrix, pair, -1 if move.ends else move.after * m.sizes.actions + next_action, p.gamma, p.rate)


@inline
def learn(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    actions, old = m.sizes.actions, m.memory.outcomes
    error = move.reward - dot(m.matrix[move.state * actions + move.action], m.weights)
    if not move.ends:
        m.offered[move.after] = offered_bits(task, move.layout, move.after)
        error += p.gamma * _best(m, move.after)[0]
    if m.waiting[0] >= 0:
        before = Move(0, int(m.waiting[0]), int(m.waiting[1]), move.state, m.waiting[2], False, False, 0)
        _learn_move(m, p, before, move.action)
    if move.last:  # a trial that is cut short goes on, in thought, with a best action
        best = 1 if move.ends else max(_best(m, move.after)[1], 1)
        _learn_move(m, p, move, random.choose_bit(best, random.pair(m.ties, ONLY, -move.time - 1)[1], m.sizes))
    m.waiting[0], m.waiting[1], m.waiting[2] = -1 if move.last else move.state, move.action, move.reward
    for order in range(samples(m.memory, ONLY)):
        pair, slot = draw(m.memory, ONLY, move.time, order, m.sizes)
        state = index(old.next_state[0, pair, slot])
        best = 0 if old.terminated[0, pair, slot] else _best(m, state)[1]
        action = m.followed_by[pair, slot] if best & (best - 1) else random.trailing_zeros(best)
        move_row(m.matrix, pair, state * actions + action if best else -1, p.gamma, p.rate)
    return error
