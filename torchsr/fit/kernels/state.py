"""What a learner holds, and how it begins."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import routine, unordered
from torchsr.fit.data import Task

Q_LEARNING, DYNA_Q, LOOKAHEAD, VALUE_ITERATION, SR_TD, SR_MB, SR_DYNA = range(7)
FAR = 1 << 30


class Learner(NamedTuple):
    kind: int
    gamma: float
    rate: float
    """Of the table, of the successor matrix or, for ``sr-mb``, of the policy."""
    weight_rate: float
    """Of w, and of the rewards in a one-step model."""
    from_open: bool
    walls_given: bool
    values: np.ndarray
    """Q by pair, V by state, or w."""
    matrix: np.ndarray
    """M or H."""
    policy: np.ndarray
    outcomes: np.ndarray
    """[pair, next state or the end]: counts, in a task that is no maze."""
    rewards: np.ndarray
    """By pair: the one-step model's, or the last that was paid."""
    last: np.ndarray
    """By pair: where it last led; -1 to the end, -2 if it is untried."""
    tried: np.ndarray
    offered: np.ndarray
    """[state, action], as last seen."""
    walls: np.ndarray
    distance: np.ndarray
    queue: np.ndarray
    row: np.ndarray
    marks: np.ndarray
    """The pairs tried, the draws used, the pair that waits for its successor, and the layout planned for."""
    draws: np.ndarray


@unordered
def dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(one)):
        total += one[entry] * other[entry]
    return total


@routine
def find_distances(learner: Learner, task: Task, layout: int) -> int:
    """Search outwards from the goals, around the walls believed in. Return how many states the queue holds."""
    count = 0
    for state in range(len(learner.distance)):
        learner.distance[state] = 0 if task.goals[layout, state] else FAR
        learner.queue[count] = state
        count += task.goals[layout, state]
    for done in range(len(learner.distance)):
        if done == count:
            break
        for near in task.neighbours[learner.queue[done]]:
            if near >= 0 and not learner.walls[near] and learner.distance[near] == FAR:
                learner.distance[near], learner.queue[count] = learner.distance[learner.queue[done]] + 1, near
                count += 1
    return count


@routine
def start_from_open(learner: Learner, task: Task, layout: int) -> None:
    """Give a new learner the values of the maze without walls, under a policy that takes any shortest move."""
    actions, distance = task.neighbours.shape[1], learner.distance
    for place in range(find_distances(learner, task, layout)):
        state, best = learner.queue[place], 0
        for near in task.neighbours[state]:
            best += near >= 0 and distance[near] < distance[state]
        if learner.kind == LOOKAHEAD or (not best and learner.kind in (SR_TD, SR_MB)):
            learner.values[state] = learner.gamma ** distance[state]
        for action in range(actions):
            near, pair = task.neighbours[state, action], state * actions + action
            share = 1 / best if near >= 0 and distance[near] < distance[state] else 0.0
            learner.policy[state, action] = share
            if near >= 0 and learner.kind in (Q_LEARNING, DYNA_Q):
                learner.values[pair] = learner.gamma ** distance[near]
            for column in range(len(learner.matrix) if share and learner.kind in (SR_TD, SR_MB) else 0):
                learner.matrix[state, column] += learner.gamma * share * learner.matrix[near, column]
    for place in range(len(distance) if learner.kind == SR_DYNA and distance[0] < FAR else 0):
        near = learner.queue[place]  # the pairs that lead to nearer states come first
        for back in range(actions):
            if task.neighbours[near, back] >= 0:
                pair = task.neighbours[near, back] * actions + (back + 2) % actions
                learner.values[pair] = distance[near] == 0
                for action in range(actions):
                    for column in range(len(learner.matrix)):
                        learner.matrix[pair, column] += (
                            learner.gamma
                            * learner.policy[near, action]
                            * learner.matrix[near * actions + action, column]
                        )
