"""``lookahead``, ``sr-td`` and ``sr-mb``, and ``value-iteration`` outside mazes.

In a maze they score a move by V(s′), and learn the entry into a goal as two moves. Elsewhere they look ahead through
counted outcomes and learned rewards.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learner import Move, Rates, add_scaled, dot, fill, make_identity, move_row, offered_bits
from torchsr.fit.kernels.routes import Routes, find_routes, new_routes, route_share
from torchsr.fit.setup import Setup

KINDS = ("lookahead", "sr-td", "sr-mb", "value-iteration")
LOOKAHEAD, SR_TD, SR_MB, VALUE_ITERATION = range(4)
SWEEPS = 8
LARGEST_ERROR = 1e12  # TD on changing features can diverge, which must cost likelihood and not make NaN


class Arrays(NamedTuple):
    kind: int
    values: np.ndarray
    """V, or with a matrix w."""
    matrix: np.ndarray
    policy: np.ndarray
    outcomes: np.ndarray
    """[pair, next state, or the end, or the total]: counts, in a task that is no maze."""
    rewards: np.ndarray
    offered: np.ndarray
    traces: np.ndarray
    row: np.ndarray
    routes: Routes
    from_open: bool


def new_arrays(name: str, setup: Setup) -> Arrays:
    _, states, actions = setup.task.moves.shape
    pairs = 0 if setup.task.is_maze else states * actions
    items = states * name.startswith("sr-")
    tables = np.zeros(states), np.zeros((items, items)), np.zeros((states, actions))
    model = np.zeros((pairs, states + 2)), np.zeros(pairs)
    rows = np.zeros(states, np.int64), np.zeros(states), np.zeros(states)
    return Arrays(KINDS.index(name), *tables, *model, *rows, new_routes(setup.task), setup.from_open)


@inline
def reset(m: Arrays, p: Rates, task: Task, choices: Choices, begin: int, end: int) -> None:
    make_identity(m.matrix)
    fill(m.policy, 1 / m.policy.shape[1])
    fill(m.outcomes, 0.0)
    for row in (m.values, m.rewards, m.traces):
        fill(row, 0.0)
    fill(m.offered, 0.0)
    for place in range(find_routes(m.routes, task, choices.layout[begin]) if m.from_open else 0):
        state = m.routes.queue[place]
        if m.kind == LOOKAHEAD or not m.routes.distance[state]:
            m.values[state] = p.gamma ** m.routes.distance[state]
        for action in range(m.policy.shape[1]):
            share = m.policy[state, action] = route_share(m.routes, task, state, action)
            if share and len(m.matrix):
                add_scaled(m.matrix[state], p.gamma * share, m.matrix[task.neighbours[state, action]])


@inline
def _value(m: Arrays, state: int) -> float:
    return dot(m.matrix[state], m.values) if len(m.matrix) else float(m.values[state])


@inline
def _looked_ahead(m: Arrays, p: Rates, pair: int) -> float:
    ahead = 0.0
    for state in range(len(m.values) if m.outcomes[pair, -2] < m.outcomes[pair, -1] else 0):
        if m.outcomes[pair, state]:
            ahead += m.outcomes[pair, state] * _value(m, state)
    return float(m.rewards[pair] + (p.gamma * ahead / m.outcomes[pair, -1] if ahead else 0.0))


@inline
def look(m: Arrays, p: Rates, task: Task, layout: int, state: int, values: np.ndarray) -> None:
    m.offered[state] = offered_bits(task, layout, state)
    for action in range(len(values)):
        ahead, pair = task.moves[layout, state, action], state * len(values) + action
        values[action] = 0.0 if ahead < 0 else _looked_ahead(m, p, pair) if len(m.outcomes) else _value(m, ahead)


@inline
def _best(m: Arrays, p: Rates, state: int) -> float:
    best, actions = -np.inf, m.policy.shape[1]
    for action in range(actions):
        if m.offered[state] >> action & 1:
            best = max(best, _looked_ahead(m, p, state * actions + action))
    return float(best) if m.offered[state] else 0.0


@routine
def _set_moves(m: Arrays, p: Rates, task: Task, layout: int, state: int, offered: int) -> None:
    """Make the state's row of T its policy over the offered moves, and change M by the Sherman–Morrison formula."""
    residual, matrix, total, actions = m.row, m.matrix, 0.0, task.moves.shape[2]
    for action in range(actions):
        total += m.policy[state, action] * (offered >> action & 1)
    for column in range(len(residual)):
        residual[column] = (column == state) - matrix[state, column]
    for action in range(0 if total < 1e-12 else actions):
        share, pair = p.gamma * m.policy[state, action] * (offered >> action & 1) / total, state * actions + action
        if share and not len(m.outcomes):
            add_scaled(residual, share, matrix[task.moves[layout, state, action]])
        for ahead in range(len(matrix) if share and len(m.outcomes) else 0):
            if m.outcomes[pair, ahead]:
                add_scaled(residual, share * m.outcomes[pair, ahead] / m.outcomes[pair, -1], matrix[ahead])
    scale = 1 / max(1 - residual[state], 1 - p.gamma)
    for place in range(len(matrix)):
        gain = matrix[place, state] * scale
        if abs(gain) > 1e-100:
            add_scaled(matrix[place], gain, residual)


@routine
def _learn_traces(m: Arrays, p: Rates, move: Move, error: float) -> None:
    """``weight_trace_update`` and ``successor_trace_update``."""
    discount, m.traces[move.state] = p.gamma * (move.after >= 0), 1.0
    for column in range(len(m.row)):
        m.row[column] = discount * m.matrix[max(move.after, 0), column] - m.matrix[move.state, column]
    m.row[move.state] += 1
    for state in range(len(m.traces)):
        trace, row = m.traces[state], m.matrix[state]
        if trace > 0:
            add_scaled(m.values, p.weight_rate * error * trace / dot(row, row), row)
            add_scaled(row, p.rate * trace, m.row)
            m.traces[state] *= p.gamma * p.trace_lambda * (not move.last)


@inline
def _learn_values(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    state, after, arrived = move.state, move.after, move.ends and move.after >= 0
    if arrived and m.kind == SR_TD:  # nothing follows a goal
        for column in range(len(m.matrix)):
            m.matrix[after, column] = column == after
    if arrived and m.kind == SR_MB:
        _set_moves(m, p, task, move.layout, after, index(0))
    ahead = _value(m, after) if after >= 0 else 0.0
    error = min(max(move.reward * (not arrived) + p.gamma * ahead - _value(m, state), -LARGEST_ERROR), LARGEST_ERROR)
    goal_error = (move.reward - ahead) * arrived
    if m.kind == LOOKAHEAD:
        m.values[state] += p.weight_rate * error
    elif p.trace_lambda > 0:
        _learn_traces(m, p, move, error + p.gamma * p.trace_lambda * goal_error)
    else:
        add_scaled(m.values, p.weight_rate * error / dot(m.matrix[state], m.matrix[state]), m.matrix[state])
        if m.kind == SR_TD:
            move_row(m.matrix, state, after, p.gamma, p.rate)
    if arrived:
        m.values[after] += p.weight_rate * goal_error
    if m.kind == SR_MB:
        for other in range(task.moves.shape[2]):
            m.policy[state, other] += p.rate * ((other == move.action) - m.policy[state, other])
        _set_moves(m, p, task, move.layout, state, m.offered[state])
    return float(error + goal_error)


@inline
def learn(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    pair, error = move.state * task.moves.shape[2] + move.action, move.reward
    if not move.ends:
        m.offered[move.after] = offered_bits(task, move.layout, move.after)
    if m.kind == VALUE_ITERATION:
        error += (0.0 if move.ends else p.gamma * _best(m, p, move.after)) - _looked_ahead(m, p, pair)
    if len(m.outcomes):
        m.outcomes[pair, len(m.values) if move.ends else move.after] += 1
        m.outcomes[pair, -1] += 1
        m.rewards[pair] += p.weight_rate * (move.reward - m.rewards[pair])
    if m.kind != VALUE_ITERATION:
        return _learn_values(m, p, task, move)
    for _ in range(SWEEPS):
        settled = True
        for state in range(len(m.values) - 1, -1, -1):
            best = _best(m, p, state)
            settled, m.values[state] = settled and best == m.values[state], best
        if settled:
            break
    return error
