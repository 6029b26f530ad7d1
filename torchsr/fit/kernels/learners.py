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
def _state_value(learner: Learner, state: int) -> float:
    return (
        dot(learner.matrix[state], learner.values) if learner.kind in (SR_TD, SR_MB) else float(learner.values[state])
    )


@routine
def _looked_ahead(learner: Learner, pair: int) -> float:
    ahead, total = 0.0, learner.outcomes[pair, -1]
    for state in range(learner.outcomes.shape[1] - 1):
        if learner.outcomes[pair, state]:
            ahead, total = (
                ahead + learner.outcomes[pair, state] * _state_value(learner, state),
                total + learner.outcomes[pair, state],
            )
    return float(learner.rewards[pair] + learner.gamma * ahead / max(total, 1.0))


@inline
def value(learner: Learner, task: Task, layout: int, state: int, action: int) -> float:
    pair, ahead = state * task.moves.shape[2] + action, task.moves[layout, state, action]
    if learner.kind in (Q_LEARNING, DYNA_Q):
        return float(learner.values[pair])
    if learner.kind == SR_DYNA:
        return dot(learner.matrix[pair], learner.values)
    if not len(task.neighbours):
        return _looked_ahead(learner, pair)
    if learner.kind == VALUE_ITERATION:  # which converges to this
        return float(learner.gamma ** learner.distance[ahead]) if learner.distance[ahead] < FAR else 0.0
    return _state_value(learner, ahead)


@inline
def look_around(learner: Learner, task: Task, layout: int, state: int) -> None:
    """Note which moves are open. A planner also sees the adjacent cells, or all of them, and plans again if need be."""
    for action in range(task.moves.shape[2]):
        learner.offered[state, action] = task.moves[layout, state, action] >= 0
    if learner.kind != VALUE_ITERATION or not len(task.neighbours):
        return
    new = learner.marks[3] != layout
    everything = new and learner.walls_given
    for cell in range(0 if everything else state, len(learner.walls) if everything else state + 1):
        for action in range(task.moves.shape[2]):
            near, shut = task.neighbours[cell, action], task.moves[layout, cell, action] < 0
            if near >= 0 and learner.walls[near] != shut:
                learner.walls[near], new = shut, True
    if new or learner.walls[state]:
        learner.walls[state], learner.marks[3] = False, layout
        find_distances(learner, task, layout)


@inline
def _best(learner: Learner, task: Task, layout: int, state: int) -> tuple[float, int]:
    """Return the highest value among the moves last seen open, and its pair. A state may offer none."""
    top, best = -np.inf, -1
    for action in range(task.moves.shape[2] if state >= 0 else 0):
        if learner.offered[state, action]:
            found = value(learner, task, layout, state, action)
            if found > top:
                top, best = found, state * task.moves.shape[2] + action
    if best < 0:
        top = 0.0
    return top, best


@inline
def _move_row(learner: Learner, item: int, following: int) -> None:
    row, ahead, discount = learner.matrix[item], learner.matrix[max(following, 0)], learner.gamma * (following >= 0)
    for column in range(len(row)):
        row[column] += learner.rate * (discount * ahead[column] - row[column])
    row[item] += learner.rate


@routine
def _set_moves(learner: Learner, task: Task, layout: int, state: int, absorbing: bool) -> None:
    """Make the state's row of T its policy over the open moves, and change M by the Sherman–Morrison formula."""
    residual, matrix, total, actions = learner.row, learner.matrix, 0.0, task.moves.shape[2]
    for action in range(actions):
        total += learner.policy[state, action] * learner.offered[state, action]
    for column in range(len(residual)):
        residual[column] = (column == state) - matrix[state, column]
    for action in range(0 if absorbing or total < 1e-12 else actions):
        share, pair = (
            learner.gamma * learner.policy[state, action] * learner.offered[state, action] / total,
            state * actions + action,
        )
        counted = max(learner.outcomes[pair].sum(), 1.0) if len(learner.outcomes) else 0.0
        for place in range(0 if not share else len(matrix) if counted else 1):
            ahead = matrix[place if counted else task.moves[layout, state, action]]
            chance = share * learner.outcomes[pair, place] / counted if counted else share
            for column in range(len(residual) if chance else 0):
                residual[column] += chance * ahead[column]
    scale = 1 / max(1 - residual[state], 1 - learner.gamma)
    for place in range(len(matrix)):
        row, gain = matrix[place], matrix[place, state] * scale
        for column in range(len(residual) if abs(gain) > 1e-100 else 0):
            row[column] += gain * residual[column]


@inline
def _learn_states(
    learner: Learner, task: Task, layout: int, state: int, action: int, after: int, reward: float, ends: bool
) -> float:
    arrived = ends and after >= 0
    if arrived and learner.kind == SR_TD:  # nothing follows a goal
        for column in range(len(learner.matrix)):
            learner.matrix[after, column] = column == after
    if arrived and learner.kind == SR_MB:
        _set_moves(learner, task, layout, after, arrived)
    ahead = _state_value(learner, after) if after >= 0 else 0.0
    error = min(
        max(reward * (not arrived) + learner.gamma * ahead - _state_value(learner, state), -LARGEST_ERROR),
        LARGEST_ERROR,
    )
    if learner.kind == LOOKAHEAD:
        learner.values[state] += learner.weight_rate * error
    else:
        row = learner.matrix[state]
        gain = learner.weight_rate * error / dot(row, row)
        for column in range(len(row)):
            learner.values[column] += gain * row[column]
    if arrived:
        learner.values[after] += learner.weight_rate * (reward - ahead)
    if learner.kind == SR_TD:
        _move_row(learner, state, after)
    if learner.kind == SR_MB:
        for other in range(task.moves.shape[2]):
            learner.policy[state, other] += learner.rate * ((other == action) - learner.policy[state, other])
        _set_moves(learner, task, layout, state, state < 0)
    return float(error + (reward - ahead) * arrived)


@inline
def _back_up(learner: Learner, task: Task, layout: int, pair: int) -> None:
    top, best = _best(learner, task, layout, learner.last[pair])
    if learner.kind == SR_DYNA:
        _move_row(learner, pair, best)
    else:
        learner.values[pair] += learner.rate * (learner.rewards[pair] + learner.gamma * top - learner.values[pair])


@inline
def _learn_pairs(learner: Learner, task: Task, layout: int, pair: int, after: int, reward: float, first: bool) -> None:
    """``after`` is -1 at an end. Replay takes a tried pair at random, with its last outcome."""
    if learner.last[pair] == -2:
        learner.tried[learner.marks[0]] = pair
        learner.marks[0] += 1
    learner.last[pair], learner.rewards[pair] = after, reward
    if learner.kind == SR_DYNA:
        learner.values[pair] += learner.weight_rate * (reward - learner.values[pair])
        if learner.marks[2] >= 0 and not first:
            _move_row(learner, learner.marks[2], pair)
        learner.marks[2] = pair if after >= 0 else -1
    if learner.kind != SR_DYNA or after < 0:
        _back_up(learner, task, layout, pair)
    for _ in range(0 if learner.kind == Q_LEARNING else REPLAYS):
        learner.marks[1] = (learner.marks[1] + 1) % len(learner.draws)
        _back_up(learner, task, layout, learner.tried[int(learner.draws[learner.marks[1]] * learner.marks[0])])


@inline
def learn(
    learner: Learner,
    task: Task,
    layout: int,
    state: int,
    action: int,
    after: int,
    reward: float,
    ends: bool,
    first: bool,
) -> float:
    """Learn from one move; return the prediction error."""
    pair, by_states = state * task.moves.shape[2] + action, learner.kind in (LOOKAHEAD, SR_TD, SR_MB)
    error, following = (
        reward - (0.0 if by_states else value(learner, task, layout, state, action)),
        -1 if ends else after,
    )
    if following >= 0:
        look_around(learner, task, layout, following)
        error += 0.0 if by_states else learner.gamma * _best(learner, task, layout, following)[0]
    if learner.kind in (Q_LEARNING, DYNA_Q, SR_DYNA):
        _learn_pairs(learner, task, layout, pair, following, reward, first)
    elif len(learner.outcomes):
        learner.outcomes[pair, following] += 1
        learner.rewards[pair] += learner.weight_rate * (reward - learner.rewards[pair])
    for _ in range(SWEEPS if learner.kind == VALUE_ITERATION and len(learner.outcomes) else 0):
        for back in range(len(learner.offered) - 1, -1, -1):
            learner.values[back] = _best(learner, task, layout, back)[0]
    return _learn_states(learner, task, layout, state, action, after, reward, ends) if by_states else error
