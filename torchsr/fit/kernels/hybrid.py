"""The two-step task's standard model (Daw et al. 2011). All values start at 0.

δ₁ = Q₂(s,b) − Q₁(a)        Q₁(a) += α₁(δ₁ + λδ₂)
δ₂ = r − Q₂(s,b)            Q₂(s,b) += α₂δ₂
first choice: w Σₛ P(s|a) max Q₂(s,·) + (1 − w) Q₁(a)
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learner import Move, Rates, fill, rate_for
from torchsr.fit.setup import Setup, TwoStep


class Arrays(NamedTuple):
    q: np.ndarray
    stages: TwoStep
    held: np.ndarray
    """This trial's first choice, and which second state the first of the two options mostly leads to."""


def new_arrays(name: str, setup: Setup) -> Arrays:
    assert setup.two_step
    return Arrays(np.zeros(setup.task.moves.shape[1:]), setup.two_step, np.zeros(2, np.int64))


@inline
def reset(m: Arrays, p: Rates, task: Task, choices: Choices, begin: int, end: int) -> None:
    """The subject is taken to know which transitions are common. That may differ between subjects."""
    fill(m.q, 0.0)
    votes = 0
    for step in range(begin, end):
        if choices.first[step]:
            straight = (choices.action[step] == m.stages.options[0]) == (choices.after[step] == m.stages.states[0])
            votes += 1 if straight else -1
    m.held[1] = votes < 0


@inline
def _best(m: Arrays, task: Task, state: int) -> float:
    best = -np.inf
    for action in range(m.q.shape[1]):
        best = max(best, m.q[state, action]) if task.moves[0, state, action] >= 0 else best
    return float(best)


@inline
def look(m: Arrays, p: Rates, task: Task, layout: int, state: int, values: np.ndarray) -> None:
    for action in range(len(values)):
        values[action] = m.q[state, action]
    if state == m.stages.first:
        best = _best(m, task, m.stages.states[m.held[1]]), _best(m, task, m.stages.states[1 - m.held[1]])
        for own in range(2):
            planned = p.common * best[own] + (1 - p.common) * best[1 - own]
            values[m.stages.options[own]] += p.w * (planned - values[m.stages.options[own]])


@inline
def learn(m: Arrays, p: Rates, task: Task, move: Move) -> float:
    """The first stage's error waits for the second choice, so the one returned there is for the best of those."""
    if move.state == m.stages.first:
        m.held[0] = move.action
        return _best(m, task, move.after) - float(m.q[move.state, move.action])
    first, second = m.q[m.stages.first, m.held[0]], m.q[move.state, move.action]
    error = move.reward - second
    for state in range(len(m.q) if p.forgetting > 0 else 0):
        for action in range(m.q.shape[1]):
            m.q[state, action] *= 1 - p.forgetting
    m.q[m.stages.first, m.held[0]] = first + p.rate * (second - first + p.trace_lambda * error)
    m.q[move.state, move.action] = second + rate_for(error, p.weight_rate, p.loss_rate) * error
    return float(error)
