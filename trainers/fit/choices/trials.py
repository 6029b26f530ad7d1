"""A table's rows, as each subject's trials in the order in which they happened."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import as_number
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.table import Table

AGAIN = (
    "Trial numbers or the clock begin again {count} time(s) in {name}, first on {where}. "
    "The table's order is kept, and each is a new trial."
)
SORTED = (
    "The rows of {count} subject(s) in {name} are not in order, so they are sorted by session, trial and step or time."
)
SESSIONS = "warning: on {where} of {name}, a session follows one of a higher number. The table's order is kept."


class Trial(NamedTuple):
    subject: str
    label: str
    rows: np.ndarray


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Return the labels' numbers, or if they are not all numbers, their order of first appearance."""
    order, distinct = pd.factorize(labels)
    numbers = [None if re.fullmatch(r"\d+\.\d{3}", label) else as_number(label) for label in distinct]  # as 1,200
    return np.asarray(order if None in numbers else np.array(numbers)[order])


def _changes(*columns: np.ndarray) -> np.ndarray:
    """Return which rows differ from the one before in any column."""
    return np.append(True, np.any([column[1:] != column[:-1] for column in columns], 0))


def _repeated(*columns: np.ndarray) -> np.ndarray:
    return np.asarray(pd.DataFrame(dict(enumerate(columns))).duplicated())


class Trials:
    """The file's order stands, and a trial is a run of rows with one session and trial label.

    With a ``clock``, which is the column ``step`` or ``time``, a trial also begins where that starts again. Rows that
    are plainly in no order are sorted by session, trial and clock.
    """

    def __init__(self, table: Table, clock: str | None) -> None:
        self.table, self.clock = table, clock
        self.subjects, self.sessions, self.labels = (
            group_labels(table, key) for key in ("subject", "session", "trial")
        )
        self.rows = np.flatnonzero(table.filled & (self.subjects != "") & (self.sessions != "") & (self.labels != ""))
        self.times, self.timed = np.zeros(len(table)), np.ones(len(table), dtype=bool)
        if clock and len(self.rows):
            self._read_clock(clock)
        self.events: dict[str, list[int]] = {}

    def _read_clock(self, key: str) -> None:
        """A row without a time keeps its place beside its neighbours."""
        self.times = self.table.numbers(key)
        self.timed = ~np.isnan(self.times)
        if untimed := int((~self.timed[self.rows]).sum()):
            runs = _changes(*(column[self.rows] for column in (self.subjects, self.sessions, self.labels))).cumsum()
            filled = pd.Series(self.times[self.rows]).groupby(runs).ffill().groupby(runs).bfill()
            self.times[self.rows] = filled.fillna(0)
            self.table.account.remarks.append(f"{untimed:,} row(s) have no {key}, and keep their place in the table.")

    def __iter__(self) -> Iterator[Trial]:
        numbers, subjects = pd.factorize(self.subjects[self.rows])
        by_subject = np.split(self.rows[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum()[:-1])
        for subject, rows in zip(subjects, by_subject, strict=False):
            yield from (Trial(subject, self.labels[run[0]], run) for run in self._of_subject(rows))
        for event, rows_of_event in self.events.items():
            where = self.table.account.where(rows_of_event[0])
            notify(event.format(count=f"{len(rows_of_event):,}", where=where, name=self.table.name))

    def _note(self, event: str, rows: np.ndarray) -> None:
        if len(rows):
            self.events.setdefault(event, []).extend(rows.tolist())

    def _of_subject(self, rows: np.ndarray) -> list[np.ndarray]:
        begins = _changes(self.sessions[rows], self.labels[rows])
        if self.clock and not self._in_order(rows, begins):
            order = np.lexsort((self.times[rows], _ranks(self.labels[rows]), self._session_ranks(rows)))
            self._note(SORTED, rows[: int((np.diff(order) < 0).any())])
            begins = _changes(self.sessions[rows[order]], self.labels[rows[order]])
            return self._checked(np.split(rows[order], np.flatnonzero(begins)[1:]), shuffled=True)
        if self.clock:
            begins |= self._restarts(rows, begins)
        runs, firsts = np.split(rows, np.flatnonzero(begins)[1:]), rows[begins]
        again = _repeated(self.sessions[firsts], self.labels[firsts])
        self._note(AGAIN, firsts[again & ~np.roll(again, 1)])
        if not again.any():
            order = self._order(firsts, rows)
            runs, sessions = [runs[place] for place in order], _ranks(self.sessions[firsts])[order]
            self._note(SORTED, rows[: int((np.diff(order) < 0).any())])
            self._note(SESSIONS, firsts[order][1:][np.diff(sessions) < 0][:1])
        if self.clock and (np.diff(self.times[rows])[~begins[1:]] <= 0).any():
            runs = self._checked([run[self.times[run].argsort(kind="stable")] for run in runs], shuffled=False)
        return runs

    def _session_ranks(self, rows: np.ndarray) -> np.ndarray:
        """Sessions that are each in one piece keep their place. So do those through which the trials count on."""
        sessions, labels = self.sessions[rows], self.labels[rows]
        if not _repeated(sessions[_changes(sessions)]).any():
            return np.asarray(pd.factorize(sessions)[0])
        return _ranks(sessions) * _repeated(labels[~_repeated(sessions, labels)]).any()

    def _in_order(self, rows: np.ndarray, begins: np.ndarray) -> bool:
        """Return whether rows mostly follow the one before them in their trial, as they do not when shuffled."""
        times = self.times[rows]
        ticks, within = np.diff(times), ~begins[1:]
        if (ticks > 0).all():
            return True
        follows, back = within & (ticks >= 0), (within & (ticks < 0)).any()
        if not back and not _repeated(self.sessions[rows[begins]], self.labels[rows[begins]]).any():
            return True  # each trial is in one piece
        if self.clock == "time":
            return bool(follows.sum() >= (0.75 * len(ticks) if back else 0.5 * len(rows)))
        timed = rows[self.timed[rows]]
        if not _repeated(self.sessions[timed], self.labels[timed], self.times[timed]).any():
            return False  # no step comes again, so sorting is safe
        later = times[1:] > times.min()
        return bool(2 * (later & follows).sum() >= later.sum())

    def _restarts(self, rows: np.ndarray, begins: np.ndarray) -> np.ndarray:
        """Return where the clock starts again under one label. One row that is out of place is no new start."""
        times, restarts = np.append(self.times[rows], np.inf), np.zeros_like(begins)
        opened, last = np.maximum.accumulate(np.where(begins, np.arange(len(rows)), 0)), 0
        for at in np.flatnonzero((np.diff(times[:-1], prepend=0) < 0) & ~begins).tolist():
            first = max(opened[at], last)
            overlap = at - first > 1 and times[at] <= times[at - 2] and times[at + 1] <= times[at - 1]
            if times[at] <= times[first] if self.clock == "step" else overlap:
                restarts[at], last = True, at
        return restarts

    def _order(self, firsts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Order whole trials, each with a label of its own: by session, and by number where the clock calls for it."""
        sessions = self._session_ranks(firsts)
        by_number = np.lexsort((_ranks(self.labels[firsts]), sessions))
        if self.clock == "step" and not (np.diff(self.times[rows]) > 0).all():
            return by_number
        if self.clock == "time" and (np.diff(self.times[firsts][by_number]) > 0).all():
            return by_number
        return np.asarray(sessions.argsort(kind="stable"))

    def _checked(self, runs: list[np.ndarray], shuffled: bool) -> list[np.ndarray]:
        """Refuse rows whose order within a trial cannot be told. A camera may stamp a few frames alike."""
        for run in (run[self.timed[run]] for run in runs):
            twins = np.flatnonzero(np.diff(self.times[run]) == 0)
            if len(twins) and (self.clock == "step" or (shuffled and 4 * len(twins) > len(run))):
                problem = (
                    f"repeats that of {self.table.account.where(run[twins[0]])}, in the same subject and trial. Remove "
                    "the row if it is a copy. If it is from another session, add a column 'session'."
                )
                raise self.table.fault(run[twins[0] + 1], str(self.clock), problem)
        return runs
