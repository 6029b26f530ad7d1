"""A task, and one subject's choices in it."""

from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    moves: np.ndarray
    """[layout, state, action]: in a maze where it leads, and otherwise 0; -1 if it is not offered."""
    goals: np.ndarray
    """[layout, state]"""
    neighbours: np.ndarray
    """[state, action]: the moves of a maze without walls. Empty if the task is no maze."""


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

    @classmethod
    def of(cls, rows: np.ndarray | list[tuple[float, ...]]) -> "Choices":
        columns = np.array(rows, dtype=float).reshape(-1, len(cls._fields)).T
        kinds = [np.int64] * 6 + [np.float64, np.bool_, np.bool_]
        return cls(*(np.ascontiguousarray(column, dtype=kind) for column, kind in zip(columns, kinds, strict=True)))

    def head(self, count: int) -> "Choices":
        return Choices(*(column[:count] for column in self))

    def fitted(self, held_out: float) -> int:
        """Return how many choices come before the held-out share of the trials. The first trial is always fitted."""
        trials = np.unique(self.trial)
        return int((self.trial <= trials[max(round(len(trials) * (1 - held_out)), 1) - 1]).sum())
