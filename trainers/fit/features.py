"""A user's table as features for ``fit contexts``, free of their units."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.number_table import read_number_table
from torchsr.trainers.table import as_number, names_of

FEWEST_LEVELS = 7  # a column with fewer distinct values is a cue, and not a rounded measurement
PERIODS = {"deg": 360.0, "degrees": 360.0, "rad": 2 * math.pi, "radians": 2 * math.pi}
MOST_COLUMNS = 500


class Features(NamedTuple):
    names: list[str]
    values: np.ndarray
    """[row, column], as in the file."""
    periods: Mapping[str, float]
    """Of the circular columns."""

    def unrounded(self, seed: int) -> "Features":
        """Spread rounded measurements evenly over their last digit, or each value would be a context of no width."""
        values, rng = self.values.copy(), np.random.default_rng(seed)
        for column in values.T:
            levels, draws = np.unique(column), rng.random(len(column)) - 0.5
            if FEWEST_LEVELS <= len(levels) <= len(column) / 2:
                column += draws * np.quantile(np.diff(levels), 0.1)
        return self._replace(values=values)

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear columns standardised, and the circular ones in radians. Constant ones are left out."""
        periods = np.array([self.periods.get(name, 0) for name in self.names])
        linear, angles = (
            self.values[:, periods == 0],
            self.values[:, periods > 0] / periods[periods > 0] % 1 * 2 * math.pi,
        )
        linear = linear / np.abs(linear).max(0, initial=1e-300)  # so that no square overflows
        linear = linear[:, np.ptp(linear, axis=0) > 1e-14]
        return (linear - linear.mean(0)) / linear.std(0), angles[:, (np.cos(angles - angles[0]) < 1 - 1e-14).any(0)]


def _column(flag: str, given: str, known: Sequence[str]) -> str:
    name = names_of([given])[0]
    if name not in known:
        raise UserError(f"{flag} {given}: there is no such column. {suggest(name, known)}")
    return name


def read_features(path: Path, circular: Sequence[str], ignore: Sequence[str]) -> Features:
    """``circular`` has a ``NAME`` or a ``NAME=PERIOD`` for each such column."""
    table = read_number_table(path)
    ignored = {_column("--ignore", given, list(table.columns)) for given in ignore}
    names = [name for name in table.columns if name not in ignored]
    if not 0 < len(names) <= MOST_COLUMNS:
        raise UserError(f"{path} has {len(names)} columns to fit, and there must be from 1 to {MOST_COLUMNS}.")
    for name in names:
        if not any(as_number(cell) is not None for cell in table.columns[name]):
            problem = (
                f"has {table.columns[name][0]!r}, and no number in any row. To leave it out, add --ignore '{name}'."
            )
            raise table.fault(0, name, problem)
    columns, periods = {name: table.numbers(name) for name in names}, {}
    for given in circular:
        name, _, period = given.partition("=")
        name, period = _column("--circular", name, names), period.strip().lower()
        if not period:
            period = "degrees" if np.abs(columns[name]).max() > 6.3 else "radians"
            notify(f"The column '{name}' is read in {period}. --circular '{name}=PERIOD' says otherwise.")
        periods[name] = PERIODS.get(period) or as_number(period) or 0.0
        if periods[name] <= 0:
            raise UserError(f"--circular {given}: the period must be degrees, radians or a number above 0.")
    for name, values in columns.items():
        if len(values) > 9 and len(names) > 1 and name not in periods and (np.diff(values) == 1).all():
            notify(f"The column '{name}' counts the rows, and is fitted too. --ignore '{name}' leaves it out.")
    return Features(names, np.stack(list(columns.values()), 1), periods)
