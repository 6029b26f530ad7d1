"""What a learner's module offers, and what the learners share.

- ``Arrays`` and ``new_arrays(name, setup)``: all that one subject's learner holds. A thread uses one for many subjects.
- ``reset(m, p, task, choices, begin, end)``, for the subject whose choices lie in that range. ``p`` is its ``Rates``.
- ``look(m, p, task, layout, state, values)``, which writes the value of each action that is offered.
- ``learn(m, p, task, move)``, which returns the prediction error.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, routine, unordered
from torchsr.fit.data import Choices, Task

FAR = 1 << 30


class Rates(NamedTuple):
    gamma: float
    rate: float
    """Of the values, of the successor matrix or, for ``sr-mb``, of the policy."""
    weight_rate: float
    """Of w, of the rewards in a one-step model, or of the second stage's values. NaN if there is none."""
    trace_lambda: float
    loss_rate: float
    """NaN if losses have no rate of their own."""
    forgetting: float
    w: float
    common: float


class Move(NamedTuple):
    layout: int
    state: int
    action: int
    after: int
    """-1 where a trial of a task that is no maze ends."""
    reward: float
    ends: bool
    last: bool
    """The trial ends here, or is cut short."""
    time: int


@inline
def rates_in(row: np.ndarray) -> Rates:
    return Rates(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7])


@inline
def move_at(choices: Choices, step: int, last: bool, time: int) -> Move:
    where = choices.layout[step], choices.state[step], choices.action[step], choices.after[step]
    return Move(where[0], where[1], where[2], where[3], choices.reward[step], choices.ends[step], last, time)


@inline
def rate_for(error: float, rate: float, loss_rate: float) -> float:
    return loss_rate if error < 0 and loss_rate >= 0 else rate


@inline
def offered_bits(task: Task, layout: int, state: int) -> int:
    bits = 0
    for action in range(task.moves.shape[2]):
        bits |= int(task.moves[layout, state, action] >= 0) << action
    return bits


@routine
def fill(array: np.ndarray, value: float) -> None:
    for entry in range(array.size):
        array.flat[entry] = value


@routine
def make_identity(matrix: np.ndarray) -> None:
    fill(matrix, 0.0)
    for item in range(len(matrix)):
        matrix[item, item] = 1


@unordered
def dot(one: np.ndarray, other: np.ndarray) -> float:
    total = 0.0
    for entry in range(len(one)):
        total += one[entry] * other[entry]
    return total


@routine
def add_scaled(row: np.ndarray, scale: float, other: np.ndarray) -> None:
    for column in range(len(row)):
        row[column] += scale * other[column]


@routine
def move_row(matrix: np.ndarray, item: int, following: int, gamma: float, rate: float) -> None:
    """``successor_td_update``. Nothing follows if ``following`` is -1."""
    row, ahead, discount = matrix[item], matrix[max(following, 0)], gamma * (following >= 0)
    for column in range(len(row)):
        row[column] += rate * (discount * ahead[column] - row[column])
    row[item] += rate
