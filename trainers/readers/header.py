"""Finding a table's header and delimiter among the first lines of its text."""

import csv
import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import PLACEHOLDERS, as_number, is_numeral, is_units, names_of

HEADER_LINES = 200  # how far down the header may be
TALLEST = 5  # the lines of a header whose cells hold line breaks
DELIMITERS = ",;\t|"
ALONE = "\x1f"  # the delimiter of a table of one column; it is in no text
NO_NAMES = {name.lstrip("#") for name in PLACEHOLDERS} | {"inf", "-inf"}


class Header(NamedTuple):
    names: list[str]
    """In lower case."""
    body: int
    """The first line below it, from 0."""
    delimiter: str


def cells_of(line: str, delimiter: str) -> list[str]:
    line = line.strip().removeprefix("#").strip() if delimiter == " " else line
    return next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])


def _spaced(lines: Sequence[str], number: int) -> bool:
    """Return whether the lines below have as many words as this one, or one more for R's row names."""
    below = [line for line in lines[number + 1 : number + 6] if line.strip()]
    width = len(cells_of(lines[number], " "))
    return width > 1 and {len(cells_of(line, " ")) for line in below} in ({width}, {width + 1})


def _record(lines: Sequence[str], number: int) -> tuple[str, int]:
    """Return a line with those that a quoted cell joins to it, and the number of the line after them."""
    for end in range(number + 1, number + TALLEST + 1):
        text = " ".join(lines[number:end])
        if text.count('"') % 2 == 0:
            return text, end
    return lines[number], number + 1


def _records(lines: Sequence[str]) -> Iterator[tuple[str, int]]:
    end = 0
    while end < min(len(lines), HEADER_LINES):
        text, end = _record(lines, end)
        yield text, end


def find_named(lines: Sequence[str], wanted: Collection[str]) -> Header | None:
    """Return the first line that names the most wanted columns, if any does. A title may name some."""
    best = 0, True, True
    found = None
    singles = [(line, number) for number, line in enumerate(lines[:HEADER_LINES], 1)]
    for (text, end), delimiter in itertools.product(dict.fromkeys([*_records(lines), *singles]), f"{DELIMITERS} "):
        names = names_of(cells_of(text, delimiter))
        score = len(set(wanted) & set(names)), delimiter != " ", len(names) > 1
        if score > best and (delimiter != " " or _spaced(lines, end - 1)):
            best = score
            found = Header(names, end, delimiter if delimiter in text else ALONE)
    if found and best[0] == 1:  # that may be a cell in a row of data
        likeliest = likeliest_names(lines)
        if len(likeliest) >= max(len(found.names), 2) and set(wanted).isdisjoint(likeliest):
            return found if found.delimiter == ALONE and not _has_rows_of(lines, len(likeliest)) else None
    return found


def _rows(lines: Sequence[str]) -> list[list[str]]:
    """Return the first rows of a table, under the delimiter that gives the most of them one width."""
    texts = [text for text, _ in _records(lines) if text.strip(f"{DELIMITERS} ")]
    marks = f"{DELIMITERS} " if texts and _spaced(texts, 0) else DELIMITERS

    def evenness(rows: list[list[str]]) -> tuple[int, int]:
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(([names_of(cells_of(text.rstrip(mark), mark)) for text in texts] for mark in marks), key=evenness)


def _has_rows_of(lines: Sequence[str], width: int) -> bool:
    rows = _rows(lines)
    return 2 * sum(len(row) == width for row in rows) > len(rows)


def likeliest_names(lines: Sequence[str]) -> list[str]:
    """Return what seem to be the columns of a table that has none of the wanted ones."""
    rows = _rows(lines)
    if not rows:
        return []
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width))
    wide = [row for row in rows if len(row) >= width]
    r_header = [row for row in rows[:1] if len(row) == width - 1 > 1]  # R gives the rows' names no cell
    named = [row for row in (*wide[:TALLEST], *r_header) if not any(map(is_numeral, row))]
    return [name for name in (named or wide)[0] if name]


class _Line(NamedTuple):
    number: int
    cells: list[str]
    numeric: list[bool]

    @property
    def words(self) -> list[str]:
        return [cell for cell, numeric in zip(*self[1:], strict=True) if not numeric and cell not in NO_NAMES]

    def could_be_header(self) -> bool:
        if not self.words or any(self.numeric) or is_units(self.cells):
            return False
        return len(self.cells) == 1 or len(set(self.words)) > 1 or not self.cells[0]


class _Layout(NamedTuple):
    """One way to read the top of a table of numbers."""

    fitness: tuple[int, bool, int]
    """The digits that it reads as numbers, whether its header suits the rows, and its columns."""
    delimiter: str
    header: _Line | None
    rows: list[_Line]
    width: int


def _lines(texts: Sequence[str], delimiter: str) -> list[_Line]:
    lines = []
    for number, text in enumerate(texts):
        cells = names_of(cells_of(text, delimiter))
        while cells and not cells[-1]:
            cells.pop()
        if delimiter == " " and not set(cells).isdisjoint(DELIMITERS):
            return []
        if cells and text.strip(f"{DELIMITERS} ") and not text.startswith("```"):
            lines.append(_Line(number, cells, [is_numeral(cell) for cell in cells]))
    return lines


def _layout(texts: Sequence[str], delimiter: str) -> _Layout | None:
    """The header is the last line of names above the first row of numbers, which is the first of the usual shape."""
    lines = _lines(texts, delimiter)
    data = [line for line in lines if any(line.numeric)]
    shapes = Counter((len(line.cells), sum(line.numeric)) for line in data)
    if not data:
        return None
    width, most = max(shapes, key=lambda shape: (shapes[shape], shape[1]))
    start = next(line for line in data if len(line.cells) == width and sum(line.numeric) >= most)
    rows, above = ([line for line in lines if (line.number < start.number) == side] for side in (False, True))
    if delimiter != ALONE and not any(delimiter in texts[line.number].strip(" ") for line in rows):
        return None
    # A line of numbers and missing values is a row, however short; but a lone number may be a title.
    while above and not above[-1].words and (delimiter in texts[above[-1].number].strip(" ") or width == 1):
        rows.insert(0, above.pop())
    wide = [line for line in above if len(line.cells) >= min(width - _row_names(texts, rows, delimiter), 2)]
    named = [line for line in wide if line.could_be_header()]
    header = next(iter([line for line in named if len(line.cells) >= width][::-1] + named[::-1] + wide), None)
    rows = rows if header is None else [line for line in lines if line > header]
    numbers = "".join(cell for line in rows for cell, numeric in zip(*line[1:], strict=True) if numeric)
    digits = sum(map(str.isdigit, numbers))
    if header is None:
        return _Layout((digits, False, width), delimiter, None, rows, width)
    suits = len(header.cells) >= width - _row_names(texts, rows, delimiter)
    suits &= not any(line.could_be_header() for line in above if line > header)
    return _Layout((digits, suits, len(header.cells)), delimiter, header, rows, width)


def _row_names(texts: Sequence[str], rows: Sequence[_Line], delimiter: str) -> bool:
    """Return whether each row begins with a name in quotes, as R writes them."""
    return delimiter != ALONE and all(texts[line.number].startswith('"') and line.cells[0].isdigit() for line in rows)


def _numbers_are_names(name: str, first: _Line, rest: Sequence[_Line]) -> bool:
    """Return whether a first line of numbers is a header, such as neurons' numbers; stop if that cannot be told."""
    rest = [line for line in rest if len(line.cells) == len(first.cells)]
    indexed = not first.cells[0] and len(rest) > 1 and all(line.cells[0].isdigit() for line in rest)
    cells = first.cells[indexed:]
    if not rest or not all(first.numeric[indexed:]) or len(set(cells)) < len(cells):
        return False
    table = np.array([[as_number(cell) for cell in line.cells[indexed:]] for line in (first, *rest)], dtype=float)
    low, high = np.fmin.reduce(table[1:]), np.fmax.reduce(table[1:])
    apart = len(rest) > 4 and bool((np.maximum(low - table[0], table[0] - high) > high - low).all())
    whole = np.array([[cell.lstrip("-").isdigit() for cell in line.cells[indexed:]] for line in (first, *rest)])
    counted = cells in [[str(start + column) for column in range(len(cells))] for start in (0, 1)]  # by pandas
    fractions = not whole[1:].all()
    if (indexed and (counted or (whole[0].all() and fractions))) or (counted and fractions and len(cells) > 1):
        return True
    unlike = whole[0].all() and len(rest) > 2 and bool((whole[1:].mean(0) < 0.1).all()) and (len(cells) > 1 or apart)
    if (apart or unlike or (counted and len(cells) > 2)) and not (apart and unlike):
        raise UserError(
            f"{name}: line {first.number + 1} ({', '.join(cells[:6])}) holds only numbers, but they are unlike those "
            "below. Add --header if it names the columns, or --no-header if it is the first row."
        )
    return apart and unlike


def find_numeric(name: str, lines: Sequence[str], headed: bool | None) -> Header:
    """Find the header of a table of numbers, under names that are not known beforehand. Without one they are 1, 2, …"""
    try:
        layouts = [layout for mark in f"{DELIMITERS} {ALONE}" if (layout := _layout(lines[:HEADER_LINES], mark))]
    except csv.Error as error:
        raise UserError(f"{name}: {error}.") from None
    if not layouts:
        raise UserError(f"{name} has no rows of numbers: it needs a row per observation, and a column per feature.")
    _, delimiter, header, rows, width = max(layouts, key=lambda layout: layout.fitness)
    if header is not None and headed is False:
        notify(f"--no-header: line {header.number + 1} of {name} holds text, so it is passed over as a title.")
        header = None
    elif header is None and (headed or (headed is None and _numbers_are_names(name, rows[0], rows[1:]))):
        header = rows[0]
        if not headed:
            notify(f"Line {header.number + 1} of {name} is read as the columns' names. --no-header makes it a row.")
    if header is None:
        return Header([str(column + 1) for column in range(width)], rows[0].number, delimiter)
    return Header(names_of(cells_of(lines[header.number], delimiter)), header.number + 1, delimiter)
