"""A task, and subjects' choices in it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    moves: np.ndarray
    """[layout, state, action]: in a maze where it leads, and otherwise 0; -1 if it is not offered.

    A layout is a maze, or a set of options.
    """
    goals: np.ndarray
    """[layout, state]"""
    neighbours: np.ndarray
    """[state, action]: the moves of a maze without walls. Empty if the task is no maze."""

    @property
    def is_maze(self) -> bool:
        return len(self.neighbours) > 0


class Choices(NamedTuple):
    """Each has an entry per choice."""

    state: np.ndarray
    action: np.ndarray
    after: np.ndarray
    """-1 where a trial of a task that is no maze ends."""
    layout: np.ndarray
    trial: np.ndarray
    """Counted from 0."""
    row: np.ndarray
    """Of the data."""
    reward: np.ndarray
    ends: np.ndarray
    """Nothing follows: do not bootstrap."""
    first: np.ndarray
    """No recorded move led here."""
    reset: np.ndarray
    """A session begins in which nothing that was learned before counts."""

    @classmethod
    def of(cls, rows: np.ndarray | list[tuple[float, ...]]) -> "Choices":
        """A row has the fields up to ``first``."""
        kinds = [np.int64] * 6 + [np.float64, np.bool_, np.bool_]
        table = np.array(rows, dtype=float).reshape(-1, len(kinds))
        columns: list[np.ndarray] = [column.astype(kind) for column, kind in zip(table.T, kinds, strict=True)]
        return cls._make([*columns, np.zeros(len(table), dtype=bool)])

    @classmethod
    def joined(cls, pieces: Iterable["Choices"]) -> "Choices":
        return cls._make(map(np.concatenate, zip(*pieces, strict=True)))

    def part(self, which: slice | np.ndarray) -> "Choices":
        return Choices(*(column[which] for column in self))

    def previous_visits(self) -> np.ndarray:
        """Return the place of the last earlier choice in the same state, or -1 if there is none since a reset."""
        return previous_visit(self.state + (self.state.max(initial=0) + 1) * self.reset.cumsum())

    def fitted(self, held_out: float) -> int:
        """Return how many choices come before the held-out share of the trials. The first trial is always fitted."""
        trials = np.unique(self.trial)
        return int((self.trial <= trials[max(round(len(trials) * (1 - held_out)), 1) - 1]).sum())


def previous_visit(state: np.ndarray) -> np.ndarray:
    """Return the place of the last earlier entry with the same state, or -1."""
    order, previous = state.argsort(kind="stable"), np.empty_like(state)
    previous[order] = np.where(np.diff(state[order], prepend=-1) == 0, np.roll(order, 1), -1)
    return previous


def habit_actions(choices: Choices, is_maze: bool) -> np.ndarray:
    """Return [habit, choice]: the action that would repeat the last move of the trial, and the one that would undo it.

    Outside a maze, to repeat is to choose as on the last visit to the state, since any reset. -1 stands for none.
    """
    if is_maze:
        last = np.roll(choices.action, 1)
        return np.where(choices.first, -1, [last, (last + 2) % 4])
    return np.append(choices.action, -1)[choices.previous_visits()][None]


class Cohort(NamedTuple):
    """Several subjects' choices, end to end."""

    choices: Choices
    firsts: np.ndarray
    """Where each subject's begin, and then their number."""
    counts: np.ndarray
    """How many of each subject's are in use."""
    lasts: np.ndarray
    """By choice: no recorded move follows on from it."""
    habits: np.ndarray
    scored: np.ndarray
    """By choice: the action whose probability counts. It is the recorded one, unless a simulation has drawn another."""

    @classmethod
    def of(cls, subjects: Iterable[Choices], task: Task) -> "Cohort":
        each = list(subjects)
        choices = Choices.joined(each)
        counts = [len(own.state) for own in each]
        habits = np.concatenate([habit_actions(own, task.is_maze) for own in each], 1)
        lasts = np.append(choices.first[1:], True)
        return cls(choices, np.cumsum([0, *counts]), np.array(counts), lasts, habits, choices.action)

    @property
    def everyone(self) -> np.ndarray:
        return np.arange(len(self.counts))

    def of_subject(self, subject: int) -> Choices:
        return self.choices.part(slice(self.firsts[subject], self.firsts[subject + 1]))

    def sessions(self) -> tuple["Cohort", np.ndarray]:
        """Return the choices cut at each reset, as if each session were a subject, and where each subject's begin."""
        firsts = np.union1d(self.firsts, np.flatnonzero(self.choices.reset))
        bounds = firsts.searchsorted(self.firsts)
        last_used = np.repeat(self.firsts[:-1] + self.counts, np.diff(bounds))
        counts = (np.minimum(firsts[1:], last_used) - firsts[:-1]).clip(0)
        return self._replace(firsts=firsts, counts=counts), bounds

    def without_held_out(self, share: float) -> "Cohort":
        return self._replace(counts=np.array([self.of_subject(subject).fitted(share) for subject in self.everyone]))
