"""Simulated subjects, who take a real one's trials from its starts and make their own choices."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import literal_unroll

from torchsr.core.kernels.jit import index, inline, kernel, routine
from torchsr.core.kernels.parts import module_of
from torchsr.core.kernels.random import Stream, pair
from torchsr.core.kernels.rows import clear
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.kernels.learner import Move, add_scaled, move_at, rates_in
from torchsr.fit.rewards.schedules import Schedules
from torchsr.fit.rewards.tries import RADIX, histories_of

NEARBY = 3  # outside a maze, an action leads where it did on one of so many recorded tries before or after


class Outcomes(NamedTuple):
    """How a task that is no maze answers a choice."""

    schedules: Schedules
    histories: np.ndarray
    """Of the real choices."""
    order: np.ndarray
    """The real choices, sorted by state and action."""
    firsts: np.ndarray
    """Where each state and action begins in that order, and then the number of choices."""

    @classmethod
    def none(cls) -> "Outcomes":
        """A maze needs none, and neither does a replay."""
        return cls(Schedules.fixed(0), *np.zeros((3, 0), np.int64))

    @classmethod
    def of(cls, task: Task, design: Cohort, schedules: Schedules) -> "Outcomes":
        """Every action that is offered must have been taken by someone."""
        _, states, actions = task.moves.shape
        pairs = design.choices.state * actions + design.choices.action
        firsts = np.append(0, np.bincount(pairs, minlength=states * actions).cumsum())
        return cls(schedules, histories_of(design.choices), pairs.argsort(kind="stable"), firsts)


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
    weights: np.ndarray
    """[run, stage, part or habit]"""
    parts: int
    stream: Stream
    outcomes: Outcomes
    schedule: np.ndarray
    """The number of each run's."""
    tries: np.ndarray
    """Room for a list of real choices."""


def new_runs(
    task: Task,
    design: Cohort,
    subjects: np.ndarray,
    room: int,
    longest: int,
    parts: int,
    weights: np.ndarray,
    keys: np.ndarray,
    outcomes: Outcomes,
    schedule: np.ndarray,
) -> Runs:
    """None is going until ``begin``."""
    count = len(subjects)
    made = Choices(*(np.zeros(count * room, column.dtype) for column in design.choices))
    counts, began, moves, history = np.zeros((4, count), np.int64)
    return Runs(
        subjects, made, room, longest, counts, np.zeros(count, bool), began, moves, history,
        np.full((count, task.moves.shape[1]), -1), weights, parts, Stream(keys), outcomes, schedule,
        np.zeros(2 * NEARBY, np.int64),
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
    for k in range(len(runs.subjects)):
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
        if task.moves[made.layout[step], state, action] < 0:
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


@routine
def _list_nearby(runs: Runs, design: Cohort, k: int, now: int, state: int, action: int, same_history: np.bool_) -> int:
    """List the subject's nearest real choices of an action in ``runs.tries``, and return their number."""
    real = design.choices
    first = design.firsts[runs.subjects[k]]
    end = design.firsts[runs.subjects[k] + 1]
    count = 0
    for way in range(2):
        step = now - way
        most = count + NEARBY
        while first <= step < end and count < most:
            alike = runs.outcomes.histories[step] == runs.history[k] if same_history else real.state[step] == state
            if alike and real.action[step] == action:
                runs.tries[count] = step
                count += 1
            step += 1 - 2 * way
    return count


@inline
def _real_try(runs: Runs, task: Task, design: Cohort, k: int, now: int, state: int, action: int, draw: float) -> int:
    """Return a real choice of this action: if there is one, the subject's own, after the same states in its trial."""
    outcomes = runs.outcomes
    first = outcomes.firsts[state * task.moves.shape[2] + action]
    recorded = outcomes.firsts[state * task.moves.shape[2] + action + 1] - first
    drawn = int(draw * recorded)
    nearby = _list_nearby(runs, design, k, now, state, action, np.True_)
    if not nearby and outcomes.schedules.by_history:
        for place in range(drawn, drawn + recorded):
            step = outcomes.order[first + place % recorded]
            if outcomes.histories[step] == runs.history[k]:
                return index(step)
    if not nearby:
        nearby = _list_nearby(runs, design, k, now, state, action, np.False_)
    return index(runs.tries[int(draw * nearby)] if nearby else outcomes.order[first + drawn])


@routine
def take_step(runs: Runs, task: Task, design: Cohort, k: int, logits: np.ndarray) -> None:
    made, real, step = runs.made, design.choices, k * runs.room + runs.counts[k]
    state, layout, draws = made.state[step], made.layout[step], pair(runs.stream, k, runs.counts[k])
    action = runs.last_in[k, state] = made.action[step] = _choose(runs, task, k, step, logits, float(draws[0]))
    if len(task.neighbours):
        made.after[step] = task.moves[layout, state, action]
        made.reward[step] = made.ends[step] = task.goals[layout, made.after[step]]
    else:
        now = min(runs.began[k] + runs.moves[k], design.firsts[runs.subjects[k] + 1] - 1)
        like = _real_try(runs, task, design, k, now, state, action, float(draws[1]))
        schedules = runs.outcomes.schedules
        option = schedules.options[like]
        made.after[step] = real.after[like]
        made.ends[step] = real.ends[like]
        made.reward[step] = real.reward[like] if option < 0 else schedules.rewards[runs.schedule[k], now, option]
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
