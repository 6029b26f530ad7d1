"""What one cell's text means: a missing value, a number, a label or a column's name."""

import math
import re
import shlex
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    {
        *("", "NA", "<NA>", "NULL", "NaN"),  # R
        *("nan", "-nan", "-NaN", "NAN", "NaT", "None", "null", "--"),  # pandas and numpy
        *("<missing>", "<undefined>"),  # MATLAB
        *("#N/A", "#NA", "N/A", "n/a", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!"),  # Excel
    }
)
PLACEHOLDERS = frozenset({*(spelling.lower() for spelling in MISSING), "-", "–", "?", "."})
"""In any letter case, these are missing too where a number is due. Elsewhere ``na`` or ``-`` may be a real label."""
INVISIBLE = "[\ufeff\u200b\u2060]"
_UNIT = r"[(\[]?(s|sec|ms|min|([cm]?m|px|pixels?|deg|rad)(/s)?[²2]?|°|hz|%)[)\]]?"
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def flag(name: str, value: str) -> str:
    """Return an option that names a cell or a column, as it is typed in a shell."""
    return f"{name} {shlex.quote(value)}"


def as_number(cell: str) -> float | None:
    """Return a finite number that is written with a decimal point or a decimal comma."""
    if not _NUMBER.fullmatch(cell):
        return None
    number = float(cell.replace(",", ".").replace("−", "-"))
    return number if math.isfinite(number) else None


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number, with or without its thousands parted, or else a truth value."""
    grouped = re.fullmatch(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?|[-+−]?[1-9]\d{0,2}(\.\d{3})+,\d+", cell)
    return bool(grouped) or as_number(cell) is not None or cell in ("true", "false")


def is_units(cells: Iterable[str]) -> bool:
    """Return whether a line in lower case gives the units of the columns, as some trackers write below the header."""
    filled = [cell for cell in cells if cell]
    units = [cell for cell in filled if re.fullmatch(_UNIT, cell)]
    return len(units) > 1 and 2 * len(units) > len(filled) and not any(map(is_numeral, filled))


def spelling(label: str) -> str:
    """A number is one label with a decimal comma or a point, and a whole one as 1, 1.0 or numpy's 1.000e+00."""
    if (number := as_number(label)) is None:
        return label
    if re.search(r"[.,]\d+[eE][-+]\d\d$", label):
        label = repr(number)
    return label.replace(",", ".").removesuffix(".0")


def names_of(cells: Iterable[str]) -> list[str]:
    """Return a header's cells in lower case, without quotes or numpy's ``#``."""
    cleaned = (re.sub(INVISIBLE, "", unicodedata.normalize("NFC", cell)).strip() for cell in cells)
    return [cell.lstrip("# ").strip("'\"").casefold() for cell in cleaned]
