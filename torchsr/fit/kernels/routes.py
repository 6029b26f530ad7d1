"""Shortest routes to a maze's goals."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, routine
from torchsr.fit.data import Task
from torchsr.fit.kernels.learner import FAR


class Routes(NamedTuple):
    walls: np.ndarray
    """As they are believed to be."""
    distance: np.ndarray
    queue: np.ndarray
    """The states, the nearest first."""


def new_routes(task: Task) -> Routes:
    states = len(task.neighbours)
    return Routes(np.zeros(states, bool), np.zeros(states, np.int64), np.zeros(states + 1, np.int64))


@routine
def find_routes(m: Routes, task: Task, layout: int) -> int:
    """Search outwards from the goals. Return how many states the queue holds."""
    count = 0
    for state in range(len(m.distance)):
        m.distance[state] = 0 if task.goals[layout, state] else FAR
        m.queue[count] = state
        count += task.goals[layout, state]
    for done in range(len(m.distance)):
        if done == count:
            break
        for near in task.neighbours[m.queue[done]]:
            if near >= 0 and not m.walls[near] and m.distance[near] == FAR:
                m.distance[near], m.queue[count] = m.distance[m.queue[done]] + 1, near
                count += 1
    return count


@inline
def route_share(m: Routes, task: Task, state: int, action: int) -> float:
    """Return an action's chance under the policy that takes any shortest move."""
    shortest, ahead = 0, task.neighbours[state, action]
    for near in task.neighbours[state]:
        shortest += near >= 0 and m.distance[near] < m.distance[state]
    return 1 / shortest if ahead >= 0 and m.distance[ahead] < m.distance[state] else 0.0
