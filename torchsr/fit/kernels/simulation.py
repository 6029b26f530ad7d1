"""Simulated subjects, who take a real one's trials from its starts and make their own choices."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from torchsr.core.kernels.jit import inline, kernel, routine
from torchsr.core.kernels.parts import module_of
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rows import clear
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.kernels.learner import Move, add_scaled, move_at, rates_in

NEARBY = 3  # a task that is no maze answers as it did on one of so many recorded tries before or after
RADIX = 1009  # of the number that stands for a trial's states so far; it may wrap


class Runs(NamedTuple):
    """Run k's choices lie in ``made`` from ``k × room`` on. Its next choice already has its state and layout."""

    subjects: np.ndarray
    made: Choices
    room: int
    longest: int
    """The most moves in a trial."""
    counts: np.ndarray
    going: np.ndarray
    began: np.ndarray
    """The real choice with which the present trial began."""
    moves: np.ndarray
    history: np.ndarray
    """These two are of the present trial."""
    last_in: np.ndarray
    """[run, state]: the action on the last visit, or -1."""
    tried: np.ndarray
    """[run, state, action]: whether its outcome is known."""
    weights: np.ndarray
    """[run, stage, part or habit]"""
    parts: int
    stream: Stream
    histories: np.ndarray
    """Of the real choices."""
    tries: np.ndarray
    """Room for a list of them."""


def new_runs(
    task: Task,
    design: Cohort,
    subjects: np.ndarray,
    room: int,
    longest: int,
    parts: int,
    weights: np.ndarray,
    keys: np.ndarray,
) -> Runs:
    """None is going until ``begin``."""
    count, (_, states, actions) = len(subjects), task.moves.shape
    made = Choices(*(np.zeros(count * room, column.dtype) for column in design.choices))
    counts, began, moves, history = np.zeros((4, count), np.int64)
    return Runs(
        subjects, made, room, longest, counts, np.zeros(count, bool), began, moves, history,
        np.full((count, states), -1), np.zeros((count, states, actions), bool), weights, parts, Stream(keys),
        np.zeros(len(design.lasts), np.int64), np.zeros(2 * NEARBY, np.int64),
    )  # fmt: skip


@inline
def _open_trial(runs: Runs, design: Cohort, k: int, start: int) -> None:
    step = k * runs.room + runs.counts[k]
    runs.made.first[step], runs.going[k] = True, start < design.firsts[runs.subjects[k] + 1]
    if runs.going[k]:
        runs.made.state[step], runs.made.layout[step] = design.choices.state[start], design.choices.layout[start]
        runs.began[k], runs.moves[k], runs.history[k] = start, 0, design.choices.state[start] + 1


@kernel
def begin(runs: Runs, design: Cohort) -> None:
    real = design.choices
    for k in range(len(runs.subjects)):
        for step in range(design.firsts[runs.subjects[k]], design.firsts[runs.subjects[k] + 1]):
            runs.histories[step] = (0 if real.first[step] else runs.histories[step - 1] * RADIX) + real.state[step] + 1
            runs.tried[k, real.state[step], real.action[step]] = True
        _open_trial(runs, design, k, design.firsts[runs.subjects[k]])


@inline
def _choose(runs: Runs, task: Task, k: int, step: int, logits: np.ndarray, draw: float) -> int:
    """Add the habits to the logits, and draw from their softmax."""
    made, maze = runs.made, len(task.neighbours) > 0
    state, weights = made.state[step], runs.weights[k, int(not made.first[step]), runs.parts :]
    last = runs.last_in[k, state] if not maze else -1 if made.first[step] else made.action[step - 1]
    for habit in range(len(weights) if last >= 0 else 0):
        logits[(last + 2) % 4 if habit else last] += weights[habit]
    top, total, chosen = -np.inf, 0.0, 0
    for action in range(len(logits)):
        if task.moves[made.layout[step], state, action] < 0 or not (maze or runs.tried[k, state, action]):
            logits[action] = -np.inf
        top = max(top, logits[action])
    for action in range(len(logits)):
        logits[action] = math.exp(logits[action] - top)
        total += logits[action]
    total *= draw
    for action in range(len(logits)):
        chosen = action if logits[action] > 0 and total >= 0 else chosen
        total -= logits[action]
    return chosen


@inline
def _real_try(runs: Runs, design: Cohort, k: int, state: int, action: int, draw: float) -> int:
    """Return a real choice of this action, nearby in time, and if there is one, after the same states in its trial."""
    real, first, end, count = design.choices, design.firsts[runs.subjects[k]], design.firsts[runs.subjects[k] + 1], 0
    now = min(runs.began[k] + runs.moves[k], end - 1)
    for strict in (True, False):
        for way in range(2 * (count == 0)):
            step, most = now - way, count + NEARBY
            while first <= step < end and count < most:
                alike = runs.histories[step] == runs.history[k] if strict else real.state[step] == state
                if alike and real.action[step] == action:
                    runs.tries[count] = step
                    count += 1
                step += 1 - 2 * way
    return int(runs.tries[int(draw * count)])


@routine
def take_step(runs: Runs, task: Task, design: Cohort, k: int, logits: np.ndarray) -> None:
    made, real, step = runs.made, design.choices, k * runs.room + runs.counts[k]
    state, layout, draws = made.state[step], made.layout[step], pair(runs.stream, k, runs.counts[k])
    action = runs.last_in[k, state] = made.action[step] = _choose(runs, task, k, step, logits, float(draws[0]))
    if len(task.neighbours):
        made.after[step] = task.moves[layout, state, action]
        made.reward[step] = made.ends[step] = task.goals[layout, made.after[step]]
    else:
        like = _real_try(runs, design, k, state, action, float(draws[1]))
        made.after[step], made.reward[step], made.ends[step] = real.after[like], real.reward[like], real.ends[like]
    start = runs.began[k]
    made.trial[step], made.state[step + 1], made.layout[step + 1] = real.trial[start], made.after[step], layout
    runs.history[k] = runs.history[k] * RADIX + made.after[step] + 1
    runs.counts[k] += 1
    runs.moves[k] += 1
    if made.ends[step] or runs.moves[k] == runs.longest:
        while start < design.firsts[runs.subjects[k] + 1] and real.trial[start] == made.trial[step]:
            start += 1
        _open_trial(runs, design, k, start)


@kernel
def move_all(runs: Runs, task: Task, design: Cohort, logits: np.ndarray) -> None:
    """Let every run that is still going take one step."""
    for k in range(len(logits)):
        if runs.going[k]:
            take_step(runs, task, design, k, logits[k])


@kernel
def run_without_values(runs: Runs, task: Task, design: Cohort, logits: np.ndarray) -> None:
    for k in range(len(runs.subjects)):
        while runs.going[k]:
            clear(logits)
            take_step(runs, task, design, k, logits)


# Each unrolled loop has a function to itself. From Python 3.13 on, numba fails to type several in one function.
@inline
def _reset_all(parts: Any, k: int, task: Task, choices: Choices, first: int, end: int) -> None:
    for part in literal_unroll(parts):
        module_of(part[0]).reset(part[0], rates_in(part[1][k]), task, choices, first, end)


@inline
def _add_logits(parts: Any, runs: Runs, k: int, task: Task, step: int, logits: np.ndarray, values: np.ndarray) -> None:
    made = runs.made
    for part in literal_unroll(parts):
        module_of(part[0]).look(part[0], rates_in(part[1][k]), task, made.layout[step], made.state[step], values)
        add_scaled(logits, runs.weights[k, int(not made.first[step]), part[2]], values)


@inline
def _teach_all(parts: Any, k: int, task: Task, move: Move) -> None:
    for part in literal_unroll(parts):
        module_of(part[0]).learn(part[0], rates_in(part[1][k]), task, move)


@kernel
def run_all(runs: Runs, task: Task, design: Cohort, parts: Any, logits: np.ndarray, values: np.ndarray) -> None:
    """Take every run to its end. Each of ``parts`` is a learner's arrays, its rates for each run, and its number."""
    made = runs.made
    for k in range(len(runs.subjects)):
        first, end = design.firsts[runs.subjects[k]], design.firsts[runs.subjects[k] + 1]
        _reset_all(parts, k, task, design.choices, first, end)
        while runs.going[k]:
            time = runs.counts[k]
            step = k * runs.room + time
            clear(logits)
            _add_logits(parts, runs, k, task, step, logits, values)
            take_step(runs, task, design, k, logits)
            _teach_all(parts, k, task, move_at(made, step, made.first[step + 1], time))
