"""Reading a column of numbers, whose marks may be decimal or part thousands."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

MARKS = {"point": ".", "comma": ","}
_NUMERAL = r"[-+−]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?"
_PLAIN = r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|(?i:inf|infinity))"
_GROUPED = r"[-+−]?[1-9]\d{{0,2}}([{0}]\d{{3}})+([{1}]\d*)?"  # thousands parted by the first mark
_BLANKS = " '’\u00a0\u202f\u2009"  # these part thousands whatever the decimal mark is
_TRUTHS = {"true": "1", "false": "0"}


def other(mark: str) -> str:
    return ",."[mark == ","]


def doubtful(cells: pd.Series, mark: str) -> np.ndarray:
    """Return which cells are like 1,200, whose mark may be of either kind."""
    found = cells.str.contains(mark, regex=False).to_numpy(dtype=bool, copy=True)
    found[found] = cells[found].str.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
    return np.asarray(found)


def decimal_marks(columns: Iterable[pd.Series]) -> set[str]:
    """Return the marks that some number shows to be decimal. A column that also has text shows nothing."""
    shown = set()
    for cells in columns:
        if cells.str.fullmatch(_NUMERAL).all():
            for mark in ".,":
                own = cells[cells.str.contains(mark, regex=False).to_numpy(dtype=bool) & ~doubtful(cells, mark)]
                grouped = own.str.fullmatch(_GROUPED.format(mark, other(mark)))
                shown |= {other(mark)} if grouped.any() else set()
                shown |= {mark} if (own[~grouped].str.count(f"[{mark}]") == 1).any() else set()
    return shown


def _numeric(cells: pd.Series) -> np.ndarray:
    numbers = np.full(len(cells), np.nan)
    valid = cells.str.fullmatch(_PLAIN).to_numpy(dtype=bool)
    numbers[valid] = cells[valid].astype("float64[pyarrow]")
    return numbers


def parse(cells: pd.Series, decimal: str | None) -> np.ndarray:
    """Return the numbers, and NaN for other text. Without a ``decimal`` mark, a cell's only mark is decimal."""
    numbers = np.full(len(cells), np.nan) if decimal == "," else _numeric(cells)
    if (others := np.isnan(numbers)).any():
        numbers[others] = _numeric(_in_plain_form(cells[others], decimal))
    return numbers


def _in_plain_form(cells: pd.Series, decimal: str | None) -> pd.Series:
    for marks in (_BLANKS, *".,"):
        grouped = cells.str.fullmatch(_GROUPED.format(marks, other(marks) if marks in ".," else ".,"))
        if marks in ".," and decimal != other(marks):
            grouped &= ~doubtful(cells, marks)
        cells = cells.mask(grouped, cells.str.replace(f"[{marks}]", "", regex=True)) if grouped.any() else cells
    return cells.str.lower().replace(_TRUTHS).str.replace(",", ".", regex=False).str.replace("−", "-", regex=False)
