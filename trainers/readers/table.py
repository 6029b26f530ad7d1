"""A table's cells as labels or numbers, with one meaning for a missing value. All ``fit`` commands share it."""

import functools
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers import numbers as numerals
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import INVISIBLE, PLACEHOLDERS, flag, spelling
from torchsr.trainers.readers.missing import Missing, likely_codes
from torchsr.trainers.readers.options import Reading

TEXT = "string[pyarrow]"
EMPTY = "empty"
SAMPLE = 1000
WIDE_DIGITS = str.maketrans("０１２３４５６７８９．－", "0123456789.-")


def cleaned(cells: pd.Series) -> pd.Series:
    if cells.str.contains(r"[^\x00-\x7f]").any():
        cells = (
            cells.str.normalize("NFC").str.translate(WIDE_DIGITS).astype(TEXT).str.replace(INVISIBLE, "", regex=True)
        )
    return cells.str.strip()


def combined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return one label for each row of several columns. It is empty if any of them is."""
    numbers, distinct = pd.MultiIndex.from_arrays(columns).factorize()
    return np.asarray(np.array([" ".join(own) if all(own) else "" for own in distinct], dtype=object)[numbers])


class Own(str):
    """A column's own name, where a key is due. It is not mistaken for a key that is spelled alike."""


class Table:
    """Columns are asked for by *keys*, which ``names`` maps to the table's own names. Messages give the latter."""

    def __init__(
        self, name: str, header: list[str], frame: pd.DataFrame, account: Account, reading: Reading, delimiter: str = ""
    ) -> None:
        """``frame`` holds text, in columns that are numbered as in ``header``."""
        self.name = name
        self.header = header
        self.frame = frame
        self.account = account
        self.reading = reading
        self.delimiter = delimiter
        self.lacking: dict[str, int] = {}
        """For a column that some of the joined tables lack, the first row of one of those."""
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
        return isinstance(key, str) and bool(self.terms(key))

    def title(self, key: str) -> str:
        return str(key) if isinstance(key, Own) else self.names.get(key, key)

    def terms(self, key: str) -> list[tuple[Own, int]]:
        """Return a key's column, or those that it combines as in gain+loss, each with its sign."""
        title = self.title(key)
        if title in self.header:
            return [(Own(title), 1)]
        for signs in ("+", "+-"):  # a name may hold a hyphen
            pieces = re.findall(f"([{signs}]?)([^{signs}]+)", title)
            terms = [(Own(name.strip()), -1 if sign == "-" else 1) for sign, name in pieces]
            if all(name in self.header for name, _ in terms):
                return terms
        return []

    def is_denied(self, key: str) -> bool:
        """Return whether ``--column KEY=`` has said that there is no such column."""
        return self.title(key) == f"(no {key})"

    def select(self, places: list[int]) -> None:
        """Keep these columns alone."""
        self.header = [self.header[place] for place in places]
        self.frame = self.frame[places].set_axis(range(len(places)), axis=1)
        self._cells = {}

    def add(self, name: str, label: str) -> None:
        """Add a column with the same label in each row."""
        self.frame[len(self.header)] = pd.Series(label, index=self.frame.index, dtype=TEXT)
        self.header = [*self.header, name]

    def unread(self) -> list[Own]:
        """Return the columns that could be read, and that no key stands for."""
        read = {name for key in self.names for name, _ in self.terms(key)}
        denied = {key for key in self.names if self.is_denied(key)}
        apart = read | denied | self.lacking.keys() | {name for name, n in Counter(self.header).items() if n > 1}
        return [Own(name) for name in self.header if name and name not in apart]

    def numbered(self, name: Own) -> tuple[np.ndarray, np.ndarray]:
        """Return a number for each row's text in an unread column, and the distinct texts."""
        numbers, distinct = pd.factorize(self.frame[self.header.index(name)].str.strip())
        return numbers, distinct.to_numpy(dtype=object)

    def fault(self, row: int, key: str, problem: str) -> UserError:
        return UserError(f"{self.name}: {self.account.where(row)}, column '{self.title(key)}' {problem}")

    def cells(self, key: str) -> pd.Series:
        """Return a column's text, without the blanks around it."""
        name = self.title(key)
        if name not in self.header:
            raise UserError(f"--column {key}={name}: the {key} cannot be made of several columns.")
        if name in self.lacking:
            raise UserError(
                f"{self.name}: the rows from {self.account.where(self.lacking[name])} on have no column '{name}', as "
                "the others have. Give it the same name in every header."
            )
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
        title = self.title(key)
        keys = [other for other in self.names if title in dict(self.terms(other))]
        is_response = any(other in self.responses for other in (*keys, key))
        return np.asarray(self._missing.find(self.cells(key), (*keys, title), numeric, is_response) | ~self.filled)

    def labels(self, key: str) -> np.ndarray:
        """Return each row's label, which is empty where it is missing."""
        if len(terms := self.terms(key)) > 1:
            return combined([self.labels(name) for name, _ in terms])
        numbers, distinct = pd.factorize(self.cells(key))
        labels = np.array([spelling(label) for label in distinct], dtype=object)[numbers]
        labels[self.missing(key)] = ""
        return np.asarray(labels)

    def numbers(self, key: str, unchecked: bool = False) -> np.ndarray:
        """Return a column of numbers, with NaN where one is missing.

        If it is ``unchecked``, ±∞ is missing too, and any codes such as −999 are left for the caller to find.
        """
        gone = self.missing(key, numeric=True)
        self._has_numbers = True
        numbers = np.where(gone, np.nan, numerals.parse(self.cells(key), self._decimal_mark(key, gone)))
        kept = self.account.kept
        wrong = kept & ~gone & (np.isnan(numbers) if unchecked else ~np.isfinite(numbers))
        if wrong.any():
            raise self._no_number(key, wrong, int((kept & ~gone).sum()))
        numbers[np.isinf(numbers)] = np.nan
        if not unchecked:
            for code in likely_codes(numbers[kept]):
                self.refuse_code(key, f"{code:.15g}", kept & (numbers == code), "is far from its other values")
        return numbers

    def _no_number(self, key: str, wrong: np.ndarray, filled: int) -> UserError:
        row = int(wrong.argmax())
        cell = self.cells(key)[row]
        if 2 * wrong.sum() > filled or (re.search(r"\d", cell) and "inf" not in cell.lower()):
            advice = "Write it as a plain number, without words or units."
        else:
            advice = f"If it stands for a missing value, add {flag('--missing', cell)}."
        problem = f"has {cell!r}, which is not a number (row {row} of the data, counting from 0)."
        return self.fault(row, key, f"{problem} {advice}")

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
            raise self.fault(row, key, problem)
        return "."

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        columns = (cleaned(self.frame[place])[self.filled] for place in range(len(self.header)))
        return numerals.decimal_marks(cells[~cells.str.lower().isin(PLACEHOLDERS)] for cells in columns)

    def is_vouched(self, label: str) -> bool:
        """Return whether ``--not-missing`` says that a doubtful value is real."""
        return self._missing.is_real(label)

    def refuse_code(self, key: str, label: str, rows: np.ndarray, why: str) -> None:
        """Stop at a value that may be a code for a missing one, unless ``--not-missing`` says that it is real."""
        if not self.is_vouched(label):
            given = label if key in self.responses else f"{self.title(key)}={label}"
            raise self.fault(
                int(rows.argmax()),
                key,
                f"has {label!r}, which {why}, in {rows.sum():,} row(s). If it is a code for no response or no reading, "
                f"add {flag('--missing', given)}. If it is real, add {flag('--not-missing', label)}.",
            )

    def point_out_idle_options(self) -> None:
        """Call this when all columns have been read."""
        for notice in self._missing.notices():
            notify(notice)
        if self.reading.decimal and not self._has_numbers:
            notify("--decimal has no effect: no column is read as numbers.")
