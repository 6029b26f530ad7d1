"""``value-iteration`` in a maze. It is told the goal, and its values converge to γ to the power of the distance."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learner import FAR, Move, Rates, fill
from torchsr.fit.kernels.routes import Routes, find_routes, new_routes
from torchsr.fit.setup import Setup


class Arrays(NamedTuple):
    routes: Routes
    planned_for: np.ndarray
    """The layout, or -1."""
    powers: np.ndarray
    walls_given: bool


def new_arrays(name: str, setup: Setup) -> Arrays:
    return Arrays(new_routes(setup.task), np.array([-1]), np.zeros(len(setup.task.neighbours)), setup.walls == "given")


@inline
def reset(m: Arrays, p: Rates, task: Task, choices: Choices, begin: int, end: int) -> None:
    fill(m.routes.walls, 0.0)
    m.planned_for[0] = -1
    for distance in range(len(m.powers)):
        m.powers[distance] = m.powers[distance - 1] * p.gamma if distance else 1.0


@inline
def _look_around(m: Arrays, task: Task, layout: int, state: int) -> None:
    """See the adjacent cells, or all of them, and plan again if need be."""
    walls, new = m.routes.walls, m.planned_for[0] != layout
    everything = new and m.walls_given
    for cell in range(0 if everything else state, len(walls) if everything else state + 1):
        for action in range(task.moves.shape[2]):
            near, shut = task.neighbours[cell, action], task.moves[layout, cell, action] < 0
            if near >= 0 and walls[near] != shut:
                walls[near], new = shut, True
    if new or walls[state]:
        walls[state], m.planned_for[0] = False, layout
        find_routes(m.routes, task, layout)


@inline
def _worth(m: Arrays, state: int) -> float:
    return float(m.powers[m.routes.distance[state]]) if state >= 0 and m.routes.distance[state] < FAR else 0.0


@inline
def look(m: Arrays, p: Rates, task: Task, layout: int, state: int, values: np.ndarray) -> None:
    _look_around(m, task, layout, state)
    for action in range(len(values)):
        values[action] = _worth(m, task.moves[layout, state, action])


@inline
def learn(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    expected, best = _worth(m, move.after), 0.0
    if not move.ends:
        _look_around(m, task, move.layout, move.after)
        for action in range(task.moves.shape[2]):
            best = max(best, _worth(m, task.moves[move.layout, move.after, action]))
    return move.reward + p.gamma * best - expected
