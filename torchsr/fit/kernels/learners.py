"""The tabular models' rules, for a subject who chooses among open moves. See ``torchsr.tabular``.

In a maze, a model that values states scores a move by V(s′), and learns the entry into a goal as two moves. Elsewhere
it looks ahead through counted outcomes and learned rewards.
"""

import numpy as np

from torchsr.core.kernels.jit import inline, routine
from torchsr.fit.data import Task
from torchsr.fit.kernels.state import (
    DYNA_Q,
    FAR,
    LOOKAHEAD,
    Q_LEARNING,
    SR_DYNA,
    SR_MB,
    SR_TD,
    VALUE_ITERATION,
    Learner,
    dot,
    find_distances,
)  # fmt: skip

REPLAYS, SWEEPS = 10, 8
LARGEST_ERROR = 1e12  # TD on changing features can diverge, which must cost likelihood and not make NaN


@inline
def _state_value(own: Learner, state: int) -> float:
    return dot(own.matrix[state], own.values) if own.kind in (SR_TD, SR_MB) else float(own.values[state])


@routine
def _looked_ahead(own: Learner, pair: int) -> float:
    ahead, total = 0.0, own.outcomes[pair, -1]
    for state in range(own.outcomes.shape[1] - 1):
        if own.outcomes[pair, state]:
            ahead, total = (
                ahead + own.outcomes[pair, state] * _state_value(own, state),
                total + own.outcomes[pair, state],
            )
    return float(own.rewards[pair] + own.gamma * ahead / max(total, 1.0))


@inline
def value(own: Learner, task: Task, layout: int, state: int, action: int) -> float:
    pair, ahead = state * task.moves.shape[2] + action, task.moves[layout, state, action]
    if own.kind in (Q_LEARNING, DYNA_Q):
        return float(own.values[pair])
    if own.kind == SR_DYNA:
        return dot(own.matrix[pair], own.values)
    if not len(task.neighbours):
        return _looked_ahead(own, pair)
    if own.kind == VALUE_ITERATION:  # which converges to this
        return float(own.gamma ** own.distance[ahead]) if own.distance[ahead] < FAR else 0.0
    return _state_value(own, ahead)


@inline
def look_around(own: Learner, task: Task, layout: int, state: int) -> None:
    """Note which moves are open. A planner also sees the adjacent cells, or all of them, and plans again if need be."""
    for action in range(task.moves.shape[2]):
        own.offered[state, action] = task.moves[layout, state, action] >= 0
    if own.kind != VALUE_ITERATION or not len(task.neighbours):
        return
    new = own.marks[3] != layout
    everything = new and own.walls_given
    for cell in range(0 if everything else state, len(own.walls) if everything else state + 1):
        for action in range(task.moves.shape[2]):
            near, shut = task.neighbours[cell, action], task.moves[layout, cell, action] < 0
            if near >= 0 and own.walls[near] != shut:
                own.walls[near], new = shut, True
    if new or own.walls[state]:
        own.walls[state], own.marks[3] = False, layout
        find_distances(own, task, layout)


@inline
def _best(own: Learner, task: Task, layout: int, state: int) -> tuple[float, int]:
    """Return the highest value among the moves last seen open, and its pair. A state may offer none."""
    top, best = -np.inf, -1
    for action in range(task.moves.shape[2] if state >= 0 else 0):
        if own.offered[state, action]:
            found = value(own, task, layout, state, action)
            if found > top:
                top, best = found, state * task.moves.shape[2] + action
    if best < 0:
        top = 0.0
    return top, best


@inline
def _move_row(own: Learner, item: int, following: int) -> None:
    row, ahead, discount = own.matrix[item], own.matrix[max(following, 0)], own.gamma * (following >= 0)
    for column in range(len(row)):
        row[column] += own.rate * (discount * ahead[column] - row[column])
    row[item] += own.rate


@routine
def _set_moves(own: Learner, task: Task, layout: int, state: int, absorbing: bool) -> None:
    """Make the state's row of T its policy over the open moves, and change M by the Sherman–Morrison formula."""
    residual, matrix, total, actions = own.row, own.matrix, 0.0, task.moves.shape[2]
    for action in range(actions):
        total += own.policy[state, action] * own.offered[state, action]
    for column in range(len(residual)):
        residual[column] = (column == state) - matrix[state, column]
    for action in range(0 if absorbing or total < 1e-12 else actions):
        share, pair = (
            own.gamma * own.policy[state, action] * own.offered[state, action] / total,
            state * actions + action,
        )
        counted = max(own.outcomes[pair].sum(), 1.0) if len(own.outcomes) else 0.0
        for place in range(0 if not share else len(matrix) if counted else 1):
            ahead = matrix[place if counted else task.moves[layout, state, action]]
            chance = share * own.outcomes[pair, place] / counted if counted else share
            for column in range(len(residual) if chance else 0):
                residual[column] += chance * ahead[column]
    scale = 1 / max(1 - residual[state], 1 - own.gamma)
    for place in range(len(matrix)):
        row, gain = matrix[place], matrix[place, state] * scale
        for column in range(len(residual) if abs(gain) > 1e-100 else 0):
            row[column] += gain * residual[column]


@inline
def _learn_states(
    own: Learner, task: Task, layout: int, state: int, action: int, after: int, reward: float, ends: bool
) -> float:
    arrived = ends and after >= 0
    if arrived and own.kind == SR_TD:  # nothing follows a goal
        for column in range(len(own.matrix)):
            own.matrix[after, column] = column == after
    if arrived and own.kind == SR_MB:
        _set_moves(own, task, layout, after, arrived)
    ahead = _state_value(own, after) if after >= 0 else 0.0
    error = min(
        max(reward * (not arrived) + own.gamma * ahead - _state_value(own, state), -LARGEST_ERROR), LARGEST_ERROR
    )
    if own.kind == LOOKAHEAD:
        own.values[state] += own.weight_rate * error
    else:
        row = own.matrix[state]
        gain = own.weight_rate * error / dot(row, row)
        for column in range(len(row)):
            own.values[column] += gain * row[column]
    if arrived:
        own.values[after] += own.weight_rate * (reward - ahead)
    if own.kind == SR_TD:
        _move_row(own, state, after)
    if own.kind == SR_MB:
        for other in range(task.moves.shape[2]):
            own.policy[state, other] += own.rate * ((other == action) - own.policy[state, other])
        _set_moves(own, task, layout, state, state < 0)
    return float(error + (reward - ahead) * arrived)


@inline
def _back_up(own: Learner, task: Task, layout: int, pair: int) -> None:
    top, best = _best(own, task, layout, own.last[pair])
    if own.kind == SR_DYNA:
        _move_row(own, pair, best)
    else:
        own.values[pair] += own.rate * (own.rewards[pair] + own.gamma * top - own.values[pair])


@inline
def _learn_pairs(own: Learner, task: Task, layout: int, pair: int, after: int, reward: float, first: bool) -> None:
    """``after`` is -1 at an end. Replay takes a tried pair at random, with its last outcome."""
    if own.last[pair] == -2:
        own.tried[own.marks[0]] = pair
        own.marks[0] += 1
    own.last[pair], own.rewards[pair] = after, reward
    if own.kind == SR_DYNA:
        own.values[pair] += own.weight_rate * (reward - own.values[pair])
        if own.marks[2] >= 0 and not first:
            _move_row(own, own.marks[2], pair)
        own.marks[2] = pair if after >= 0 else -1
    if own.kind != SR_DYNA or after < 0:
        _back_up(own, task, layout, pair)
    for _ in range(0 if own.kind == Q_LEARNING else REPLAYS):
        own.marks[1] = (own.marks[1] + 1) % len(own.draws)
        _back_up(own, task, layout, own.tried[int(own.draws[own.marks[1]] * own.marks[0])])


@inline
def learn(
    own: Learner, task: Task, layout: int, state: int, action: int, after: int, reward: float, ends: bool, first: bool
) -> float:
    """Learn from one move; return the prediction error."""
    pair, by_states = state * task.moves.shape[2] + action, own.kind in (LOOKAHEAD, SR_TD, SR_MB)
    error, following = reward - (0.0 if by_states else value(own, task, layout, state, action)), -1 if ends else after
    if following >= 0:
        look_around(own, task, layout, following)
        error += 0.0 if by_states else own.gamma * _best(own, task, layout, following)[0]
    if own.kind in (Q_LEARNING, DYNA_Q, SR_DYNA):
        _learn_pairs(own, task, layout, pair, following, reward, first)
    elif len(own.outcomes):
        own.outcomes[pair, following] += 1
        own.rewards[pair] += own.weight_rate * (reward - own.rewards[pair])
    for _ in range(SWEEPS if own.kind == VALUE_ITERATION and len(own.outcomes) else 0):
        for back in range(len(own.offered) - 1, -1, -1):
            own.values[back] = _best(own, task, layout, back)[0]
    return _learn_states(own, task, layout, state, action, after, reward, ends) if by_states else error
