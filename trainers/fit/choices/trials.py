"""A table's rows, as each subject's trials in the order in which they happened."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices import hidden_subjects
from torchsr.trainers.fit.choices.owners import Owners
from torchsr.trainers.readers import counters
from torchsr.trainers.readers.names import column_flags
from torchsr.trainers.readers.table import Table

AGAIN = "Trial numbers or the clock begin again {count} time(s) in {name}, first on {where}. Each is a new trial."
SORTED = (
    "The rows of {count} subject(s) in {name} are not in order, so they are sorted by session, trial and step or time. "
    "--order table says otherwise."
)
FEWEST_SHUFFLED = 10  # distinct trial numbers
SHUFFLED = 0.3  # of the rows, whose number is below the one before
MOST_SAMPLED = 10_000  # rows


class Trial(NamedTuple):
    subject: str
    label: str
    rows: np.ndarray


class Counter:
    """A column of sessions or trials."""

    def __init__(self, key: str, labels: np.ndarray) -> None:
        self.key = key
        self.labels = labels
        self.codes, distinct = pd.factorize(labels)
        self.numbers = counters.numbers_in(distinct)[self.codes]
        """What each row's label counts, or NaN."""

    def ranks(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows' numbers, or if they have none, their labels' order of first appearance."""
        return pd.factorize(self.codes[rows])[0] if np.isnan(self.numbers[rows]).any() else self.numbers[rows]


def changes(*columns: np.ndarray) -> np.ndarray:
    """Return which rows differ from the one before in any column."""
    return np.append(True, np.any([column[1:] != column[:-1] for column in columns], 0))


def _repeated(*columns: np.ndarray) -> np.ndarray:
    """Return which rows are like an earlier one in all columns."""
    order = np.lexsort(columns)
    repeated = np.empty(len(order), dtype=bool)
    repeated[order] = ~changes(*(column[order] for column in columns))[: len(order)]
    return repeated


def _laps(sessions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Number the stretches of trials, each of which ends with its session or before a label comes again."""
    begins = changes(sessions)
    met: set[int] = set()
    for place, label in enumerate(labels.tolist()):
        if begins[place] or label in met:
            begins[place] = True
            met.clear()
        met.add(label)
    return begins.cumsum()


def _check_unread_order(table: Table, rows: np.ndarray) -> None:
    """Stop if a column that is not read shows one subject's rows to be sorted as text, as 1, 10, 2 are, or shuffled."""
    keys = [key for key in ("trial", "session") if key not in table]
    for name in table.unread() if keys else ():
        cells = table.frame[table.header.index(name)].iloc[rows[:MOST_SAMPLED]].to_numpy(dtype=object)
        labels = cells[changes(cells)]
        counts_trials = "trial" in keys and name in ("t", "n", "index", "order")
        as_text = counters.is_sorted_as_text(labels)
        if len(labels) < FEWEST_SHUFFLED or not (as_text or counts_trials):
            continue
        numbers = counters.numbers_in(labels)
        if (np.diff(numbers) < 0).mean() > (0 if as_text else SHUFFLED) and len(set(labels)) == len(labels):
            key = keys[0] if len(labels) == len(cells) else keys[-1]
            raise UserError(
                f"The column '{name}' of {table.name} goes {', '.join(labels[:4])} and so on, as if the rows had been "
                f"rearranged. To sort them by its numbers, add {column_flags({key: name})} --order numbers. If they "
                "are in the order in which they happened, add --order table."
            )


class Trials:
    """A trial is a run of one subject's rows with one session and trial label.

    With a ``clock``, which is the column ``step`` or ``time``, a trial also begins where that starts again. Rows are
    sorted where their numbers show that the table has been rearranged. ``order`` is that of ``--order``.
    """

    def __init__(self, table: Table, owners: Owners, clock: str | None, order: str | None, one_row: bool) -> None:
        """With ``one_row``, a trial is known to have one row."""
        self.table = table
        self.owners = owners
        self.clock = clock
        self.order = order
        self.sessions = Counter("session", owners.sessions)
        self.labels = Counter("trial", owners.trials)
        self.times = self._read_clock(clock) if clock else np.zeros(len(table))
        self._events: dict[str, list[int]] = {}
        hidden_subjects.check_repeats(table, owners, self.times, one_row)
        hidden_subjects.check_blocks(table, owners)

        numbers, _ = pd.factorize(owners.subjects[owners.rows])
        by_subject = np.split(owners.rows[numbers.argsort(kind="stable")], np.bincount(numbers).cumsum()[:-1])
        if order is None:
            _check_unread_order(table, max(by_subject, key=len))
        rows, begins = zip(*map(self._of_subject, by_subject), strict=True)
        self.rows = np.concatenate(rows)
        """Subject by subject, in the order in which they happened."""
        self.begins = np.concatenate(begins)
        """Which of those begin a trial."""
        for event, met in self._events.items():
            notify(event.format(count=f"{len(met):,}", where=table.account.where(met[0]), name=table.name))

    def __iter__(self) -> Iterator[Trial]:
        for run in np.split(self.rows, np.flatnonzero(self.begins)[1:]):
            yield Trial(self.owners.subjects[run[0]], self.owners.trials[run[0]], run)

    def _read_clock(self, key: str) -> np.ndarray:
        """A row without a time keeps its place beside its neighbours."""
        rows = self.owners.rows
        times = self.table.numbers(key)
        self.timed = ~np.isnan(times)
        if untimed := int((~self.timed[rows]).sum()):
            runs = changes(self.owners.subjects[rows], self.sessions.codes[rows], self.labels.codes[rows]).cumsum()
            times[rows] = pd.Series(times[rows]).groupby(runs).ffill().groupby(runs).bfill().fillna(0)
            self.table.account.remarks.append(f"{untimed:,} row(s) have no {key}, and keep their place in the table.")
        return times

    def _note(self, event: str, rows: np.ndarray) -> None:
        if len(rows):
            self._events.setdefault(event, []).extend(rows.tolist())

    def _begins(self, rows: np.ndarray) -> np.ndarray:
        return changes(self.sessions.codes[rows], self.labels.codes[rows])

    def _of_subject(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        begins = self._begins(rows)
        if self.order == "table":
            return rows, begins | self._restarts(rows, begins)
        shuffled = self.clock is not None and not self._in_order(rows, begins)
        if shuffled:
            ordered = rows[np.lexsort((self.times[rows], self.labels.ranks(rows), self._session_ranks(rows)))]
            begins = self._begins(ordered)
        else:
            begins |= self._restarts(rows, begins)
            places = self._trial_order(rows[begins], rows).argsort()[begins.cumsum() - 1]
            order = np.lexsort((self.times[rows], places))
            ordered = rows[order]
            begins = changes(places[order])
        if (ordered != rows).any():
            self._note(SORTED, rows[:1])
        if self.clock:
            self._check_clock(ordered, begins, shuffled)
        return ordered, begins

    def _in_order(self, rows: np.ndarray, begins: np.ndarray) -> bool:
        """Return whether rows mostly follow the one before them in their trial, as they do not when shuffled."""
        times = self.times[rows]
        ticks = np.diff(times)
        if (ticks > 0).all():
            return True
        sessions = self.sessions.codes
        labels = self.labels.codes
        follows = ~begins[1:] & (ticks >= 0)
        back = (~begins[1:] & (ticks < 0)).any()
        if not back and not _repeated(sessions[rows[begins]], labels[rows[begins]]).any():
            return True  # each trial is in one piece
        if self.clock == "time":
            return bool(follows.sum() >= (0.75 * len(ticks) if back else 0.5 * len(rows)))
        timed = rows[self.timed[rows]]
        if not _repeated(sessions[timed], labels[timed], self.times[timed]).any():
            return False  # no step comes again, so sorting is safe
        later = times[1:] > times.min()
        return bool(2 * (later & follows).sum() >= later.sum())

    def _restarts(self, rows: np.ndarray, begins: np.ndarray) -> np.ndarray:
        """Return where the clock starts again under one label. One row that is out of place is no new start."""
        times = np.append(self.times[rows], np.inf)
        restarts = np.zeros_like(begins)
        opened = np.maximum.accumulate(np.where(begins, np.arange(len(rows)), 0))
        last = 0
        for at in np.flatnonzero((np.diff(times[:-1], prepend=0) < 0) & ~begins).tolist():
            first = max(opened[at], last)
            overlap = at - first > 1 and times[at] <= times[at - 2] and times[at + 1] <= times[at - 1]
            if times[at] <= times[first] if self.clock == "step" else overlap:
                restarts[at] = True
                last = at
        return restarts

    def _session_ranks(self, rows: np.ndarray) -> np.ndarray:
        """Sessions that take turns are gathered, unless the trials count on through them."""
        sessions = self.sessions.codes[rows]
        labels = self.labels.codes[rows]
        firsts = rows[changes(sessions)]
        if len(firsts) == 1:
            return np.zeros(len(rows))
        counted_on = not _repeated(labels[~_repeated(sessions, labels)]).any()
        if _repeated(self.sessions.codes[firsts]).any():
            return np.zeros(len(rows)) if counted_on or "trial" not in self.table else self.sessions.ranks(rows)
        if counted_on and (np.diff(self.labels.numbers[rows]) >= 0).all():
            return np.zeros(len(rows))
        return self._counted(self.sessions, firsts, False).argsort()[changes(sessions).cumsum() - 1]

    def _trial_order(self, firsts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the order of whole trials, given the first row of each."""
        order = np.arange(len(firsts))
        again = _repeated(self.sessions.codes[firsts], self.labels.codes[firsts])
        if "trial" in self.table:
            self._note(AGAIN, firsts[again & ~np.roll(again, 1)])
        if self.clock and (np.diff(self.times[rows]) >= 0).all() and (np.diff(self.times[firsts]) > 0).all():
            return order
        if not (again.any() and _repeated(self.sessions.codes[firsts][changes(self.sessions.codes[firsts])]).any()):
            sessions = self._session_ranks(firsts)
            order = sessions.argsort(kind="stable")
            sessions = sessions[order]
        else:  # the numbers come again in sessions that take turns, so they cannot say more than the table does
            return order
        laps = _laps(sessions, self.labels.codes[firsts[order]]) if again.any() else sessions
        if self.clock and not again.any():
            by_number = order[np.lexsort((self.labels.ranks(firsts[order]), laps))]
            if self.clock == "step" or (np.diff(self.times[firsts[by_number]]) > 0).all():
                return by_number
        pieces = np.split(order, np.flatnonzero(changes(laps))[1:])
        if again.any():
            return self._within_laps(firsts, pieces)
        one_row = len(firsts) == len(rows)
        return np.concatenate([own[self._counted(self.labels, firsts[own], one_row)] for own in pieces])

    def _within_laps(self, firsts: np.ndarray, laps: list[np.ndarray]) -> np.ndarray:
        """Where numbers come again, the table's order stands unless it is that of text, or is no order at all."""
        for lap in laps:
            if len(lap) >= FEWEST_SHUFFLED and counters.is_sorted_as_text(self.labels.labels[firsts[lap]]):
                lap[:] = lap[self.labels.ranks(firsts[lap]).argsort()]
        order = np.concatenate(laps)
        numbers = self.labels.numbers[firsts[order]]
        back = np.diff(numbers) < 0
        if back.mean() > SHUFFLED and len(np.unique(numbers)) >= FEWEST_SHUFFLED:
            raise self.table.fault(
                firsts[order][back.argmax() + 1],
                "trial",
                "goes back, and its numbers come again in no order. If the rows are in the order in which they "
                "happened, add --order table. If not, name the column that tells their sessions apart, with "
                "--column session=NAME.",
            )
        return order

    def _counted(self, counter: Counter, firsts: np.ndarray, may_be_reversed: bool) -> np.ndarray:
        """Return the order of distinct sessions or trials. Stop if their numbers and the table may each be right."""
        numbers = counter.numbers[firsts]
        back = np.diff(numbers) < 0
        if not back.any():
            return np.arange(len(firsts))
        if (
            self.order == "numbers"
            or counters.is_sorted_as_text(counter.labels[firsts])
            or counters.is_dealt_out(numbers)
            or (may_be_reversed and back.all())
        ):
            return numbers.argsort(kind="stable")
        before, row = firsts[back.argmax() :][:2]
        raise UserError(
            f"{self.table.name}: on {self.table.account.where(row)}, {counter.key} {counter.labels[row]} follows "
            f"{counter.key} {counter.labels[before]}. If the rows are in the order in which they happened, add "
            f"--order table. To put the {counter.key}s in the order of their numbers, add --order numbers. The rows "
            "within a trial then keep their order, unless there is a column 'step' or 'time'."
        )

    def _check_clock(self, rows: np.ndarray, begins: np.ndarray, shuffled: bool) -> None:
        """Refuse rows whose order within a trial cannot be told. A camera may stamp a few frames alike."""
        trial = begins.cumsum()[self.timed[rows]]
        rows = rows[self.timed[rows]]
        twins = np.flatnonzero((np.diff(self.times[rows]) == 0) & (np.diff(trial) == 0))
        if len(twins) and (self.clock == "step" or (shuffled and 4 * len(twins) > len(rows))):
            problem = (
                f"repeats that of {self.table.account.where(rows[twins[0]])}, in the same subject and trial. Remove "
                "the row if it is a copy. If it is from another session, add a column 'session'."
            )
            raise self.table.fault(rows[twins[0] + 1], str(self.clock), problem)
