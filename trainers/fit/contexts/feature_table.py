"""Reading the table of ``fit contexts``."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.fit.contexts.features import Features
from torchsr.trainers.readers import numbers
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import as_number, flag, names_of
from torchsr.trainers.readers.names import stands_for
from torchsr.trainers.readers.opening import Source, open_numeric
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import EMPTY, Table

PERIODS = {"deg": 360.0, "degrees": 360.0, "rad": 2 * math.pi, "radians": 2 * math.pi}
MOST_COLUMNS = 500
FEWEST_COUNTED = 10  # rows that show a column to be a counter
LABELS = ("subject", "group", "session", "trial", "step")
CLOCK = r"(t|time|timestamp|clock|frame|sample|index|idx|row)s?([ _.-].*)?"
UNNAMED = r"|unnamed: \d+(\.\d+)?|\.\.\.\d+"  # and what pandas and R call such a column when they read it


class FeatureOptions(Reading):
    circular: list[str] = Field(default_factory=list)
    """A ``NAME`` or a ``NAME=PERIOD`` for each such column."""
    ignore: list[str] = Field(default_factory=list)
    keep: list[str] = Field(default_factory=list)
    """Columns that are features, although they look like counters or labels."""
    header: bool | None = None
    skip_invalid: bool = False

    @field_validator("circular", "ignore", "keep", mode="before")
    @classmethod
    def _as_names(cls, given: Any) -> list[str]:
        return [str(name) for name in ([given] if isinstance(given, str | int) else given)]


def _column(option: str, given: str, known: Sequence[str]) -> str:
    name = names_of([given])[0]
    if name not in known:
        raise UserError(f"{option} {given}: there is no such column. {suggest(name, known)}")
    return name


def _feature_names(table: Table, ignore: Sequence[str]) -> list[str]:
    """Unnamed columns before the first named one are an index, whatever they hold."""
    unnamed = [re.fullmatch(UNNAMED, name) is not None for name in table.header]
    index = unnamed.index(False) if False in unnamed else 0
    given = {f"unnamed: {place}": place for place, name in enumerate(table.header) if not name}
    for name, place in given.items():
        table.header[place] = f"{name}.1" if name in table.header else name  # as pandas would call it
    ignored = {_column("--ignore", name, table.header) for name in ignore}
    names = []
    for place, name in enumerate(table.header):
        if name in ignored or (unnamed[place] and (table.cells(name) == "").all()):
            continue
        if place < index:
            notify(f"Column {place + 1} of {table.name} has no name, so it is left out as an index.")
        else:
            names.append(name)
    if not 0 < len(names) <= MOST_COLUMNS:
        raise UserError(f"{table.name} has {len(names)} columns to fit, and there must be from 1 to {MOST_COLUMNS}.")
    return names


def _values(table: Table, names: Sequence[str], skip_invalid: bool) -> np.ndarray:
    """Return the rows that have all their values."""
    for name in names:
        cells = table.cells(name)
        if all(np.isnan(numbers.parse(some, None)).all() for some in (cells[:100], cells)):  # the first is quick
            row = int(table.filled.argmax())
            problem = f"has {table.cells(name)[row]!r}, and no number in any row."
            raise table.fault(row, name, f"{problem} To leave it out, add {flag('--ignore', name)}.")
    values = np.column_stack([table.numbers(name) for name in names])
    gone = np.isnan(values)
    account = table.account
    account.leave_out(gone.all(1), EMPTY)
    lacking = np.argwhere(gone & account.kept[:, None])
    if len(lacking) and not skip_invalid:
        row, column = lacking[0]
        cell = table.cells(names[column])[row]
        problem = f"has {cell!r}, a missing value" if cell else "is empty"
        raise table.fault(
            row,
            names[column],
            f"{problem} (row {row} of the data, counting from 0). --skip-invalid leaves out the "
            f"{(gone.any(1) & account.kept).sum():,} row(s) that lack a value, and counts them.",
        )
    account.leave_out(gone.any(1), "with a missing value")
    if not account.kept.any():
        raise UserError(f"{table.name} has no row with all its values. {account.text()}")
    return values[account.kept]


def _unit(name: str, angles: np.ndarray) -> str:
    """Hours, months and the like would pass for small angles, which have no seam."""
    largest = np.abs(angles).max()
    whole = len(np.unique(angles)) > 3 and not (angles % 1).any()
    if largest > 400 or 6.3 < largest <= 60 or (largest <= 6.3 and whole):
        raise UserError(
            f"--circular {name}: its values reach {largest:g}, which does not show their period. Give it, as in "
            f"{flag('--circular', f'{name}=degrees')} or {flag('--circular', f'{name}=24')}."
        )
    unit = "degrees" if largest > 6.3 else "radians"
    notify(f"The column '{name}' is read in {unit}. --circular '{name}=PERIOD' says otherwise.")
    return unit


def _is_feature(table: Table, name: str, column: np.ndarray) -> bool:
    """A clock that rises evenly is left out. Stop at any other column that seems to number or label the rows."""
    steps = np.diff(column)
    if len(column) < FEWEST_COUNTED or not steps.any():
        return True
    usual = np.median(steps)
    is_even = usual > 0 and (np.abs(steps - usual) <= 0.01 * usual).mean() >= 0.9
    rises = (steps >= 0).mean() >= 0.9
    is_clock = re.fullmatch(CLOCK, name) is not None
    is_label = not (column % 1).any() and (name in LABELS or (rises and any(stands_for(key, name) for key in LABELS)))
    if is_even and (is_clock or is_label):
        notify(f"The column '{name}' rises evenly, so it is left out as a counter. {flag('--keep', name)} fits it too.")
        return False
    if is_even or is_label or (is_clock and rises):
        raise UserError(
            f"The column '{name}' of {table.name} seems to number the rows or to label them, and contexts would follow "
            f"it. Add {flag('--ignore', name)}, or if it is a feature, {flag('--keep', name)}."
        )
    return True


def _periods(circular: Sequence[str], names: list[str], values: np.ndarray) -> dict[str, float]:
    periods = {}
    for given in circular:
        name, _, period = given.partition("=")
        name = _column("--circular", name, names)
        period = period.strip().lower() or _unit(name, values[:, names.index(name)])
        periods[name] = PERIODS.get(period) or as_number(period) or 0.0
        if periods[name] <= 0:
            raise UserError(f"--circular {given}: the period must be degrees, radians or a number above 0.")
    return periods


def read_features(data: Any, options: FeatureOptions) -> tuple[Features, Account]:
    """Return the rows that are used, and the account of all."""
    table = open_numeric(Source(data, options.table), options, options.header)
    table.responses = names = _feature_names(table, options.ignore)
    values = _values(table, names, options.skip_invalid)
    periods = _periods(options.circular, names, values)
    vouched = {*periods, *(_column("--keep", name, names) for name in options.keep)}
    if len(names) > 1:
        fitted = [name in vouched or _is_feature(table, name, own) for name, own in zip(names, values.T, strict=True)]
        if not any(fitted):
            raise UserError(f"Every column of {table.name} counts its rows. Name the features with --keep NAME.")
        names = list(itertools.compress(names, fitted))
        values = np.ascontiguousarray(values[:, fitted])
    constant = list(itertools.compress(names, (values == values[0]).all(0)))
    if constant and len(values) > 1:
        notify(f"These columns are constant, and play no part: {', '.join(constant[:20])}.")
    table.point_out_idle_options()
    return Features(names, values, periods), table.account
