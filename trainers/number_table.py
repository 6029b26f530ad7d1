"""Reading a table whose columns are all numbers, under names that are not known beforehand."""

import csv
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from torchsr.core.errors import UserError
from torchsr.trainers.table import (
    DELIMITERS,
    END,
    HEADER_LINES,
    DataTable,
    as_number,
    cells_of,
    names_of,
    read_rows,
    table_text,
)

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "-inf", "-", "--", "?", "."}  # never a column's name


class Line(NamedTuple):
    number: int
    cells: list[str]
    numeric: list[bool]


class Layout(NamedTuple):
    """One way to read the top of the file."""

    fitness: tuple[int, bool, int]
    """The digits that it reads as numbers, whether its header suits the rows, and its columns."""
    delimiter: str
    first: int
    """The line of the header, or of the first row if there is none."""
    width: int
    headed: bool


def _lines(texts: list[str], delimiter: str) -> list[Line]:
    lines = []
    for number, text in enumerate(texts):
        cells = names_of(cells_of(text, delimiter))
        while cells and not cells[-1]:
            cells.pop()
        if delimiter == " " and not set(cells).isdisjoint(DELIMITERS):
            return []
        if cells and text.strip(f"{DELIMITERS} ") and not text.startswith("```"):
            lines.append(Line(number, cells, [as_number(cell) is not None for cell in cells]))
    return lines


def _could_be_header(line: Line) -> bool:
    names = [
        cell for cell, numeric in zip(line.cells, line.numeric, strict=True) if not numeric and cell not in MISSING
    ]
    return bool(names) and not any(line.numeric) and (len(line.cells) == 1 or len(set(names)) > 1 or not line.cells[0])


def _layout(texts: list[str], delimiter: str) -> Layout | None:
    """The header is the last line of names above the first row of numbers, which is the first of the usual shape."""
    lines = _lines(texts, delimiter)
    data = [line for line in lines if any(line.numeric)]
    shapes = Counter((len(line.cells), sum(line.numeric)) for line in data)
    if not data:
        return None
    width, most = max(shapes, key=lambda shape: (shapes[shape], shape[1]))
    start = next(line for line in data if len(line.cells) == width and sum(line.numeric) >= most)
    rows, above = ([line for line in lines if (line.number < start.number) == side] for side in (False, True))
    if delimiter != END and not any(delimiter in texts[line.number].strip(" ") for line in rows):
        return None
    wide = [line for line in above if len(line.cells) >= min(width, 2)]
    named = [line for line in wide if _could_be_header(line)]
    header = next(iter([line for line in named if len(line.cells) >= width][::-1] + named[::-1] + wide), None)
    numbered = [[str(first + column) for column in range(width)] for first in (0, 1)]  # as pandas names columns
    fractions = any(not cell.lstrip("-").isdigit() for line in data for cell in line.cells)
    if header is None and width > 1 and start.cells in numbered and fractions:
        header = start
    rows = rows if header is None else [line for line in lines if line > header]
    numbers = "".join(cell for line in rows for cell, numeric in zip(*line[1:], strict=True) if numeric)
    digits = sum(map(str.isdigit, numbers))
    if header is None:
        return Layout((digits, False, width), delimiter, start.number, width, False)
    suits = len(header.cells) >= width and not any(_could_be_header(line) for line in above if line > header)
    return Layout((digits, suits, len(header.cells)), delimiter, header.number, width, True)


def read_number_table(path: Path) -> DataTable:
    """Read all columns. Without a header they are named 1, 2, …; an unnamed column of row numbers is left out."""
    lines = table_text(path).split("\n", HEADER_LINES)
    if not any(line.strip() for line in lines):
        raise UserError(f"{path} is empty.")
    try:
        layouts = [layout for mark in f"{DELIMITERS} {END}" if (layout := _layout(lines[:HEADER_LINES], mark))]
    except csv.Error as error:
        raise UserError(f"{path}: {error}.") from None
    if not layouts:
        raise UserError(f"{path} has no rows of numbers: it needs a row per observation, and a column per feature.")
    layout = max(layouts, key=lambda one: one.fitness)
    header = None if layout.headed else [str(column + 1) for column in range(layout.width)]
    table = read_rows(path, lines, layout.first, layout.delimiter, None, header)
    for name in [name for name in table.columns if name.startswith("unnamed")]:
        cells = table.columns[name]
        counts = (
            name == next(iter(table.columns))
            and all(cell.isdigit() for cell in cells)
            and len(set(cells)) == len(cells)
        )
        if not any(cells) or (counts and len(table.columns) > 1):
            del table.columns[name]
    return table
