"""An Excel workbook's sheets, as text with tabs between the cells."""

import csv
import io
import warnings
from typing import Any

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import flag
from torchsr.trainers.readers.limits import MOST_ROWS, check_bytes, check_shape

TOP = 50  # the rows in which sheets are compared


def _headings(sheet: Any) -> set[frozenset[str]]:
    """Return the rows near the top that hold nothing but text."""
    rows = ([cell for cell in row if cell is not None] for row in sheet.iter_rows(max_row=TOP, values_only=True))
    texts = (row for row in rows if row and all(isinstance(cell, str) for cell in row))
    return {frozenset(cell.strip().casefold() for cell in row) for row in texts}


def _chosen(name: str, sheets: list[Any], wanted: str | None) -> list[Any]:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return [sheets[titles.index(wanted)]]
    if wanted not in (None, "all"):
        raise UserError(f"{flag('--table', wanted)}: {name} has no such sheet. {suggest(wanted, titles)}")
    filled = [sheet for sheet in sheets if any(map(any, sheet.iter_rows(max_row=TOP, values_only=True)))]
    if wanted == "all" or len(filled) < 2:
        return filled or sheets[:1]
    first, *others = filled
    headings = _headings(first)
    if alike := [sheet for sheet in others if headings & _headings(sheet)]:
        raise UserError(
            f"The sheets '{first.title}' and '{alike[0].title}' of {name} have the same header. Add --table all to "
            f"read the sheets as if each were a file, or {flag('--table', first.title)} to read one."
        )
    unread = ", ".join(repr(sheet.title) for sheet in others)
    notify(f"The sheet '{first.title}' of {name} is read, and not {unread}. --table NAME reads another.")
    return [first]


def _text(name: str, sheet: Any) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for count, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        writer.writerow(cells or [""])
        check_bytes(name, text.tell())
        if count > MOST_ROWS:
            check_shape(name, count)
    return text.getvalue()


def read_workbook(name: str, data: bytes, wanted: str | None) -> dict[str, str]:
    """Return the text of each sheet that is to be read, by its title."""
    import openpyxl  # which is slow to import

    with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return {sheet.title: _text(name, sheet) for sheet in _chosen(name, sheets, wanted)}
