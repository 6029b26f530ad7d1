"""A table's cells as labels or numbers, with one meaning for a missing value. All ``fit`` commands share it."""

import functools
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers import numbers as numerals
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import INVISIBLE, PLACEHOLDERS, flag, spelling, twins
from torchsr.trainers.readers.missing import Missing, likely_codes
from torchsr.trainers.readers.options import Reading

TEXT = "string[pyarrow]"
EMPTY = "empty"
MOST_TWINS, SAMPLE = 5, 1000
WIDE_DIGITS = str.maketrans("０１２３４５６７８９．－", "0123456789.-")


def cleaned(cells: pd.Series) -> pd.Series:
    if cells.str.contains(r"[^\x00-\x7f]").any():
        cells = (
            cells.str.normalize("NFC").str.translate(WIDE_DIGITS).astype(TEXT).str.replace(INVISIBLE, "", regex=True)
        )
    return cells.str.strip()


class Table:
    """Columns are asked for by *keys*, which ``names`` maps to the table's own names. Messages give the latter."""

    def __init__(
        self, name: str, header: list[str], frame: pd.DataFrame, account: Account, reading: Reading, delimiter: str = ""
    ) -> None:
        """``frame`` holds text, in columns that are numbered as in ``header``."""
        self.name, self.header, self.frame, self.account = name, header, frame, account
        self.reading, self.delimiter = reading, delimiter
        self.filled = account.kept
        """Which rows hold anything."""
        self.names: Mapping[str, str] = {}
        self.responses: Collection[str] = ()
        """The keys in which any code of ``--missing`` counts. Elsewhere a number such as 0 may be a real value."""
        self._cells: dict[int, pd.Series] = {}
        self._missing = Missing(reading)
        self._has_numbers = False

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, key: object) -> bool:
        return self.title(str(key)) in self.header

    def title(self, key: str) -> str:
        return self.names.get(key, key)

    def select(self, places: list[int]) -> None:
        """Keep these columns alone."""
        self.header, self._cells = [self.header[place] for place in places], {}
        self.frame = self.frame[places].set_axis(range(len(places)), axis=1)

    def unread(self) -> list[str]:
        """Return the named columns that no key stands for."""
        return [name for name in self.header if name and name not in self.names.values()]

    def fault(self, row: int, key: str, problem: str) -> UserError:
        return UserError(f"{self.name}: {self.account.where(row)}, column '{self.title(key)}' {problem}")

    def cells(self, key: str) -> pd.Series:
        """Return a column's text, without the blanks around it."""
        name = self.title(key)
        if self.header.count(name) > 1:
            raise UserError(f"{self.name} has {self.header.count(name)} columns named '{name}'. Rename all but one.")
        place = self.header.index(name)
        if place not in self._cells:
            cells = self._cells[place] = cleaned(self.frame[place])
            swallowed = cells.str.contains(r"(?s)\n.*[,;\t|]|[,;\t|].*\n" if len(self.header) > 1 else "\n")
            for row in np.flatnonzero(swallowed.to_numpy(dtype=bool) & bool(self.delimiter))[:1]:
                raise self.fault(row, key, "runs over several lines: is a quote left open?")
        return self._cells[place]

    def missing(self, key: str, numeric: bool = False) -> np.ndarray:
        found = self._missing.find(self.cells(key), (key, self.title(key)), numeric, key in self.responses)
        return np.asarray(found | ~self.filled)

    def labels(self, key: str) -> np.ndarray:
        """Return each row's label, which is empty where it is missing."""
        numbers, distinct = pd.factorize(self.cells(key))
        labels = np.array([spelling(label) for label in distinct], dtype=object)[numbers]
        labels[self.missing(key)] = ""
        return np.asarray(labels)

    def numbers(self, key: str, infinite: bool = False) -> np.ndarray:
        """Return a column of numbers, with NaN where one is missing. ``infinite`` counts ±∞ as missing too."""
        gone, cells, self._has_numbers = self.missing(key, numeric=True), self.cells(key), True
        numbers = np.where(gone, np.nan, numerals.parse(cells, self._decimal_mark(key, gone)))
        for row in np.flatnonzero(~gone & (np.isnan(numbers) if infinite else ~np.isfinite(numbers)))[:1]:
            raise self.fault(
                row,
                key,
                f"has {cells[row]!r}, which is not a number (row {row} of the data, counting from 0). "
                f"If it stands for a missing value, add {flag('--missing', cells[row])}.",
            )
        numbers[np.isinf(numbers)] = np.nan
        for code in likely_codes(numbers):
            self.suspect(key, f"{code:.0f}", int((numbers == code).sum()), "is far from its other values")
        return numbers

    def _decimal_mark(self, key: str, gone: np.ndarray) -> str | None:
        """Settle cells like 1,200 by the column's other numbers, or else by the table's."""
        cells = self.cells(key)
        if not cells.str.contains(",", regex=False).any() and numerals.decimal_marks([cells[~gone][:SAMPLE]]) == {"."}:
            return numerals.MARKS[self.reading.decimal or "point"]  # as nearly always
        doubts = {mark: rows for mark in ",." if (rows := numerals.doubtful(cells, mark) & ~gone).any()}
        if self.reading.decimal or not doubts:
            return numerals.MARKS.get(self.reading.decimal or "")
        marks = numerals.decimal_marks([cells[~gone]])
        if not marks and ("," in doubts or self.delimiter not in ("", ",")):  # there "1,5" elsewhere may be a label
            marks = self._decimal_marks
        row = int(next(iter(doubts.values())).argmax())
        if len(marks) == 1:
            (mark,) = marks
            if (parted := doubts.get(numerals.other(mark))) is not None:
                row, word = int(parted.argmax()), "comma" if mark == "," else "point"
                notify(
                    f"Other numbers in {self.name} have a decimal {word}, so {cells[row]!r} in the column "
                    f"'{self.title(key)}' is read as {re.sub('[.,]', '', cells[row])}. "
                    f"--decimal {'point' if mark == ',' else 'comma'} says otherwise."
                )
            return mark
        alike = len(doubts) == 1 and (next(iter(doubts.values())) | gone).all()
        if self.delimiter == ";" and alike and not marks:  # semicolons are there because the comma is decimal
            return next(iter(doubts))
        if "," in doubts or (self.delimiter == ";" and not alike):
            whole = re.sub("[.,]", "", cells[row])
            as_whole, as_part = ("point", "comma") if "," in cells[row] else ("comma", "point")
            problem = (
                f"has {cells[row]!r}, and nothing in the table says which mark is decimal. "
                f"Add --decimal {as_whole} if it is {whole}, "
                f"or --decimal {as_part} if it is {cells[row].replace(',', '.')}."
            )
            if "," in doubts:
                raise self.fault(row, key, problem)
            notify(f"warning: {self.fault(row, key, problem)} It is read as the latter.")
        return "."

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        columns = (cleaned(self.frame[place])[self.filled] for place in range(len(self.header)))
        return numerals.decimal_marks(cells[~cells.str.lower().isin(PLACEHOLDERS)] for cells in columns)

    def suspect(self, key: str, label: str, count: int, why: str) -> None:
        """Warn that a value may be a code for a missing one."""
        given = label if key in self.responses else f"{self.title(key)}={label}"
        notify(
            f"warning: {label!r}, in {count:,} row(s) of the column '{self.title(key)}' of {self.name}, {why}. "
            f"If it is a code for no response or no reading, add {flag('--missing', given)}."
        )

    def point_out_twins(self, kind: str, labels: Collection[str]) -> None:
        for number, (one, other) in enumerate(twins(dict.fromkeys(labels))):
            if number < MOST_TWINS:
                notify(f"warning: {self.name} has the {kind} {one!r} and {other!r}, which count as two.")

    def point_out_idle_options(self) -> None:
        """Call this when all columns have been read."""
        for notice in self._missing.notices():
            notify(notice)
        if self.reading.decimal and not self._has_numbers:
            notify("--decimal has no effect: no column is read as numbers.")
