"""Reading a table however it was saved. All ``fit`` commands share this reader."""

import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.text import MEBIBYTE, read_text

MAX_TABLE_BYTES = 512 * MEBIBYTE
HEADER_LINES = 200  # how far down the header may be
DELIMITERS = ",;\t|"
END = "\x1f"  # in no text, and a blank to ``str.strip``
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))


@dataclass(frozen=True)
class DataTable:
    path: Path
    header: list[str]
    """In lower case."""
    columns: dict[str, list[str]]
    """The wanted columns that are there, with blanks around each cell removed."""
    lines: list[int]
    """Each row's line in the file, from 1."""

    def fault(self, row: int, column: str, problem: str) -> UserError:
        return UserError(f"{self.path}: line {self.lines[row]}, column '{column}' {problem}")

    def numbers(self, column: str) -> np.ndarray:
        """Return a column of finite numbers, written with a decimal point or a decimal comma."""
        cells = self.columns[column]
        text = "\n".join(cells)
        if "." in text and re.search(r"^[-+−]?[1-9]\d{0,2},\d{3}$", text, re.MULTILINE):
            row, other = (next(row for row, cell in enumerate(cells) if mark in cell) for mark in ",.")
            problem = f"has {cells[row]!r}, but line {self.lines[other]} has {cells[other]!r}."
            raise self.fault(row, column, f"{problem} Write one decimal mark throughout, and no thousands separators.")
        with suppress(ValueError):  # the quick way, which alone would also take "nan" and "1_0"
            numbers = np.array(text.replace(",", ".").split("\n"), dtype=float)
            if len(numbers) == len(cells) and np.isfinite(numbers).all() and "_" not in text:
                return numbers
        for row, cell in enumerate(cells):
            if as_number(cell) is None:
                problem = f"has {cell!r}, which is not a number" if cell else "is empty"
                raise self.fault(row, column, f"{problem} (row {row} of the data, counting from 0).")
        return np.array([as_number(cell) for cell in cells])


def as_number(cell: str) -> float | None:
    if not re.fullmatch(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", cell):
        return None
    number = float(cell.replace(",", ".").replace("−", "-"))
    return number if math.isfinite(number) else None


def _clean(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE).strip()


def names_of(cells: Sequence[str]) -> list[str]:
    return [_clean(cell).lstrip("# ").strip("'\"").casefold() for cell in cells]


def cells_of(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])


def table_text(path: Path) -> str:
    """Return a table's text. Of a workbook, that is its first sheet with tabs between the cells."""
    if not zipfile.is_zipfile(path):
        return read_text(path, MAX_TABLE_BYTES)
    import openpyxl  # which is slow to import

    text = io.StringIO()
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of styles, which do not matter
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()  # some programs state them wrongly
            for cells in sheet.iter_rows(values_only=True):
                csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells)
                if text.tell() > MAX_TABLE_BYTES:
                    raise ValueError(f"it holds more than {MAX_TABLE_BYTES / MEBIBYTE:g} MiB")
    except Exception as error:  # a damaged workbook fails in many ways
        raise UserError(f"{path} cannot be read as an xlsx workbook: {error}.") from None
    return text.getvalue()


def _find_header(path: Path, lines: list[str], required: Sequence[str], wanted: Sequence[str]) -> tuple[int, str]:
    """Return the header's line and delimiter: the first that names the most wanted columns. A title may name some."""
    best, found = (0, False), None
    seen: list[list[str]] = []
    for (number, line), delimiter in itertools.product(enumerate(lines), DELIMITERS):
        names = names_of(cells_of(line, delimiter))
        seen += [names] if len(seen) < 5 * len(DELIMITERS) and any(names) else []
        score = len(set(wanted) & set(names)), len(names) > 1
        if set(required) <= set(names) and score > best:
            best, found = score, (number, delimiter)
    if found is None and not seen:
        raise UserError(f"{path} is empty.")
    if found is None:
        names = max(seen, key=lambda names: (len(set(wanted) & set(names)), len(names)))
        missing = next(name for name in required if name not in names)
        advice = suggest(missing, (name[:40] for name in names[:20] if name))
        advice = advice.replace("Did you mean", "Should it be").replace("Choose from", "Its columns seem to be")
        raise UserError(f"{path} has no header with a column '{missing}'. {advice}")
    return found


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> DataTable:
    """Read the named columns, or raise ``UserError`` naming the line at fault.

    Commas, semicolons and tabs, the header's letter case, empty rows, lines above the header and a header that is
    repeated further down make no difference.
    """
    text, wanted = table_text(path), [*required, *optional]
    lines = text.split("\n", HEADER_LINES)
    above, delimiter = _find_header(path, lines[:HEADER_LINES], required, wanted)
    return read_rows(path, lines, above, delimiter, wanted)


def read_rows(
    path: Path,
    lines: list[str],
    above: int,
    delimiter: str,
    wanted: Sequence[str] | None,
    header: list[str] | None = None,
) -> DataTable:
    """Read the wanted columns, or all, from ``lines[above]`` on. That line is the header, unless one is given."""
    alone = delimiter not in lines[above]  # one column, whose cells may then hold any delimiter
    # A quote that is left open swallows the rest of the file, and so this last line too.
    reader = csv.reader(
        io.StringIO("\n".join([*lines[above:], END])), delimiter=END if alone else delimiter, skipinitialspace=True
    )
    header = header or names_of(next(reader))
    keys = [name or f"unnamed: {place}" for place, name in enumerate(header)]
    for name in (wanted := wanted or keys):
        if header.count(name) > 1:
            raise UserError(f"{path}: line {above + 1} has {header.count(name)} columns named '{name}'.")
    places = {name: keys.index(name) for name in wanted if name in keys}
    table = DataTable(path, header, {name: [] for name in places}, [])
    line = above + reader.line_num + 1
    try:
        for cells in reader:
            _add_row(table, places, [_clean(cell) for cell in cells], line, alone)
            if above + reader.line_num > line and END in cells[-1]:
                raise csv.Error("a quotation mark opens a cell and is not closed")
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise UserError(f"{path}: line {line}: {error}.") from None
    if not table.lines:
        raise UserError(f"{path} has no rows below its header, on line {above + 1}.")
    return table


def _add_row(table: DataTable, places: dict[str, int], cells: list[str], line: int, alone: bool) -> None:
    width = len(table.header)
    if not any(cells) or cells == ["```"] or (alone and not cells[0].strip(DELIMITERS)):
        return
    if cells[0].casefold() == table.header[0] and names_of(cells[:width]) == table.header:
        return
    if any(cells[width:]):
        raise UserError(
            f"{table.path}: line {line} has {len(cells)} cells, but the header has {width}. "
            "Put quotation marks around a cell that holds the delimiter, as a decimal comma may."
        )
    for name, place in places.items():
        cell = cells[place] if place < len(cells) else ""
        if "\n" in cell and (alone or any(mark in cell for mark in DELIMITERS)):  # it has swallowed rows
            raise UserError(
                f"{table.path}: line {line}, column '{name}' runs over several lines: is a quote left open?"
            )
        table.columns[name].append(cell)
    table.lines.append(line)
