"""A user's table, as each subject's trials in order."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.fit.sequences import spelling
from torchsr.trainers.table import DataTable, as_number, names_of, read_table

KEYS = ("subject", "trial", "maze", "step", "row", "col", "time", "x", "y", "state", "action", "reward")


class Trial(NamedTuple):
    subject: str
    label: str
    rows: np.ndarray


def renamed(columns: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    """Return the file's name for each of our keys, from ``KEY=NAME`` pairs."""
    pairs = columns.items() if isinstance(columns, Mapping) else [given.partition("=")[::2] for given in columns]
    names = {key: key for key in KEYS}
    for key, name in ((names_of(pair)) for pair in pairs):
        if key not in KEYS or not name:
            raise UserError(f"--column {key}={name}: expected KEY=NAME, such as subject=rat_id. {suggest(key, KEYS)}")
        names = {other: f"({other})" if taken == name else taken for other, taken in names.items()} | {key: name}
    return names


class Sheet(NamedTuple):
    """A table whose columns are asked for by our keys. Errors give the file's own names."""

    table: DataTable
    names: dict[str, str]

    def __contains__(self, key: object) -> bool:
        return self.names[str(key)] in self.table.columns

    def cells(self, key: str) -> list[str]:
        return self.table.columns[self.names[key]]

    def numbers(self, key: str) -> np.ndarray:
        return self.table.numbers(self.names[key])

    def labels(self, key: str) -> list[str]:
        """An empty cell, as under merged cells, has the label above it."""
        cells, labels = self.cells(key), list[str]()
        if not cells[0]:
            raise self.table.fault(0, self.names[key], "is empty.")
        spellings = {cell: spelling(cell) for cell in set(cells)}
        for cell in cells:
            labels.append(spellings[cell] or labels[-1])
        return labels

    def trials(self, order_by: str | None) -> Iterator[Trial]:
        """A trial is a run of a subject's rows with one label. With a column to order by, rows may lie anywhere."""
        subjects, labels, rows = self.labels("subject"), self.labels("trial"), dict[str, list[int]]()
        for row, subject in enumerate(subjects):
            rows.setdefault(subject, []).append(row)
        times = self.numbers(order_by) if order_by else None
        for subject, own in rows.items():
            places = {label: float(place) for place, label in enumerate(dict.fromkeys(labels[row] for row in own))}
            numbers = {label: as_number(label) for label in places}
            places = places if None in numbers.values() else {label: number or 0.0 for label, number in numbers.items()}
            order, trial = np.array(own), np.array([places[labels[row]] for row in own])
            if times is not None and not _in_runs(trial, times[order]):
                sorting = np.lexsort((times[order], trial))
                order, trial = order[sorting], trial[sorting]
                for twin in np.flatnonzero((np.diff(trial) == 0) & (np.diff(times[order]) == 0) & (order_by == "step")):
                    problem = f"repeats line {self.table.lines[order[twin]]}'s, in the same subject and trial."
                    raise self.table.fault(order[twin + 1], self.names["step"], problem)
            for run in np.split(order, np.flatnonzero(np.diff(trial)) + 1):
                yield Trial(subject, labels[run[0]], run)


def _in_runs(trial: np.ndarray, times: np.ndarray) -> bool:
    """Return whether the rows are in order already, with trial numbers that begin again, as in a new session."""
    same = np.diff(trial) == 0
    distinct = len(np.unique(np.column_stack([trial, times]), axis=0)) == len(trial)
    return bool((np.diff(times)[same] > 0).all() and (not distinct or (np.diff(times) > 0).all()))


def read_sheet(path: Path, names: dict[str, str], kinds: Sequence[tuple[str, ...]]) -> tuple[Sheet, tuple[str, ...]]:
    """Read the table, and return the first set of keys that it has."""
    asked = [name for key, name in names.items() if name not in (key, f"({key})")]
    required = list(dict.fromkeys([names["subject"], names["trial"], *asked]))
    try:
        sheet = Sheet(read_table(path, required, [name for name in names.values() if name not in required]), names)
    except UserError as error:
        raise UserError(
            f"{error} --column KEY=NAME gives a column's own name." if "no header" in str(error) else str(error)
        ) from None
    for kind in kinds:
        if all(key in sheet for key in kind):
            return sheet, kind
    wanted = " or ".join(", ".join(f"'{key}'" for key in kind) for kind in kinds)
    hint = "A task that is no maze takes no --mazes" if "row" in kinds[0] else "A maze needs --mazes"
    raise UserError(
        f"{path} lacks the columns {wanted}; it has {', '.join(sheet.table.header[:20])}. "
        f"{hint}; --column KEY=NAME renames."
    )
