"""Which of a column's cells are missing: by their spelling, or by a user's own code."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from torchsr.trainers.readers import numbers
from torchsr.trainers.readers.cells import MISSING, PLACEHOLDERS, as_number, flag, names_of
from torchsr.trainers.readers.options import Reading

FAR = 5  # a code is so many times larger than a column's real values
NINES = (99, 999, 9999, 99999)


def stands_out(code: float, others: np.ndarray, signed: bool) -> bool:
    """Return whether a number cannot be one of a column's values. In a ``signed`` column, −1 may be a rare loss."""
    below_zero = code < 0 <= others.min(initial=0) and (not signed or -code in NINES)
    return bool(below_zero or abs(code) >= FAR * np.abs(others).max(initial=1))


def likely_codes(values: np.ndarray) -> list[float]:
    """Return the numbers such as −999 that stand out in a column."""
    nines = np.isin(np.abs(values), NINES)
    others = values[~nines & ~np.isnan(values)]
    return [code for code in np.unique(values[nines]).tolist() if len(others) and stands_out(code, others, True)]


class Missing:
    """Applies ``--missing`` and ``--not-missing``, and remembers which of them did anything."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._matched: set[str] = set()
        self._restored: set[str] = set()
        self._spared: dict[str, str] = {}

    def find(self, cells: pd.Series, names: tuple[str, str], numeric: bool, response: bool) -> np.ndarray:
        """``names`` are the column's key and its own name. In a ``response`` any code counts, even 0."""
        usual = cells.str.lower().isin(PLACEHOLDERS) if numeric else cells.isin(MISSING)
        gone = usual.to_numpy(dtype=bool, copy=True)
        for label in () if numeric else self.reading.not_missing:
            restored = (cells == label).to_numpy(dtype=bool) & gone
            self._restored |= {label} if restored.any() else set()
            gone &= ~restored
        for given in self.reading.missing:
            gone |= self._coded(cells, names, given, response)
        return np.asarray(gone)

    def _coded(self, cells: pd.Series, names: Collection[str], given: str, response: bool) -> np.ndarray:
        column, equals, label = given.partition("=")
        named = bool(equals) and names_of([column])[0] in names
        label = label.strip() if named else given
        if (code := as_number(label)) is None:
            found = (cells == label).to_numpy(dtype=bool)
        else:
            values = numbers.parse(cells, None)
            found, others = values == code, values[np.isfinite(values) & (values != code)]
            if found.any() and not (named or response or stands_out(code, others, "reward" in names)):
                self._spared.setdefault(given, list(names)[-1])
                return np.zeros(len(cells), dtype=bool)
        self._matched |= {given} if found.any() else set()
        return np.asarray(found)

    def notices(self) -> Iterator[str]:
        """Ask for these when all columns have been read."""
        for given in self.reading.missing:
            if column := self._spared.get(given):
                yield (
                    f"{given} is kept as a value in the column '{column}', where it is like the others. "
                    f"{flag('--missing', f'{column}={given}')} makes it missing there."
                )
            elif given not in self._matched:
                yield f"{flag('--missing', given)} has no effect: no cell that is read holds it."
        for label in set(self.reading.not_missing) - self._restored:
            yield f"{flag('--not-missing', label)} has no effect: no label is missing for that spelling."
