"""Which of a column's cells are missing: by their spelling, or by a user's own code."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from torchsr.trainers.readers import numbers
from torchsr.trainers.readers.cells import MISSING, PLACEHOLDERS, as_number, flag, names_of, spelling
from torchsr.trainers.readers.options import Reading

FAR = 5  # a code is so many times larger than a column's real values
REMOTE = 100  # and any number that is so many times larger, and comes again, may be one
CODES = (88, 98, 99, 255, 666, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999, 32767, 32768, 65535, 99999, 999999)


def stands_out(code: float, others: np.ndarray, signed: bool) -> bool:
    """Return whether a number cannot be one of a column's values. In a ``signed`` column, −1 may be a rare loss."""
    below_zero = code < 0 <= others.min(initial=0) and (not signed or -code in CODES)
    return bool(below_zero or abs(code) >= FAR * np.abs(others).max(initial=1))


def likely_codes(values: np.ndarray) -> list[float]:
    """Return the numbers such as −999 that stand out in a column."""
    values = values[~np.isnan(values)]
    sizes = np.abs(values)
    usual = np.isin(sizes, CODES)
    others = values[~usual]
    if not len(others):
        return []
    codes = [code for code in np.unique(values[usual]).tolist() if stands_out(code, others, True)]
    largest = float(values[sizes.argmax()])
    rest = sizes[values != largest]
    is_remote = rest.any() and abs(largest) / REMOTE >= rest.max() and 1 < len(values) - len(rest) < len(rest) / FAR
    return codes or ([largest] if is_remote else [])


class Missing:
    """Applies ``--missing`` and ``--not-missing``, and remembers which of them did anything."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._matched: set[str] = set()
        self._restored: set[str] = set()
        self._spared: dict[str, str] = {}

    def find(self, cells: pd.Series, names: Sequence[str], numeric: bool, response: bool) -> np.ndarray:
        """``names`` are the column's keys and then its own name. In a ``response`` any code counts, even 0."""
        usual = cells.str.lower().isin(PLACEHOLDERS) if numeric else cells.isin(MISSING)
        gone = usual.to_numpy(dtype=bool, copy=True)
        if not numeric:
            for label in self.reading.not_missing:
                restored = (cells == label).to_numpy(dtype=bool) & gone
                if restored.any():
                    self._restored.add(label)
                gone &= ~restored
        for given in self.reading.missing:
            gone |= self._coded(cells, names, given, response)
        return np.asarray(gone)

    def _coded(self, cells: pd.Series, names: Sequence[str], given: str, response: bool) -> np.ndarray:
        column, equals, label = given.partition("=")
        named = bool(equals) and names_of([column])[0] in names
        label = label.strip() if named else given
        if (code := as_number(label)) is None:
            found = (cells == label).to_numpy(dtype=bool)
        else:
            values = numbers.parse(cells, None)
            found, others = values == code, values[np.isfinite(values) & (values != code)]
            if found.any() and not (named or response or stands_out(code, others, "reward" in names)):
                self._spared.setdefault(given, names[-1])
                return np.zeros(len(cells), dtype=bool)
        if found.any():
            self._matched.add(given)
        return np.asarray(found)

    def is_real(self, label: str) -> bool:
        """Return whether ``--not-missing`` vouches for a value that looks like a code."""
        given = {own for own in self.reading.not_missing if spelling(own) == label}
        self._restored |= given
        return bool(given)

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
            yield f"{flag('--not-missing', label)} has no effect: no such value would be taken for a missing one."
