"""A file's lines as a table. pandas parses the cells."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import as_number, names_of
from torchsr.trainers.readers.header import ALONE, DELIMITERS, Header, cells_of
from torchsr.trainers.readers.inputs import open_input
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import EMPTY, TEXT, Table, cleaned
from torchsr.trainers.readers.text import MEBIBYTE, read_text

MAX_TABLE_BYTES = 512 * MEBIBYTE
SPARE_COLUMNS = 16  # beyond the header's, to find the rows that are too long


def read_lines(path: Path) -> list[str]:
    """Return a table's lines. Those of a workbook are its first sheet's, with tabs between the cells."""
    lines = (_sheet_text(path) if zipfile.is_zipfile(path) else read_text(path, MAX_TABLE_BYTES)).split("\n")
    if not any(line.strip() for line in lines):
        raise UserError(f"{path} is empty.")
    return lines


def _sheet_text(path: Path) -> str:
    import openpyxl  # which is slow to import

    text = io.StringIO()
    try:
        with open_input(path) as file, warnings.catch_warnings(action="ignore"):  # of styles, which do not matter
            sheet, *others = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            sheet.reset_dimensions()  # some programs state them wrongly
            for cells in sheet.iter_rows(values_only=True):
                csv.writer(text, delimiter="\t", lineterminator="\n").writerow(cells or [""])
                if text.tell() > MAX_TABLE_BYTES:
                    raise ValueError(f"it holds more than {MAX_TABLE_BYTES / MEBIBYTE:g} MiB")
            others = [other.title for other in others if any(map(any, other.iter_rows(max_row=20, values_only=True)))]
    except Exception as error:  # a damaged workbook fails in many ways
        raise UserError(f"{path} cannot be read as an xlsx workbook: {error}.") from None
    if others:
        notify(f"Only the first sheet of {path}, '{sheet.title}', is read, and not {', '.join(map(repr, others))}.")
    return text.getvalue()


def _parsed(name: str, texts: list[str], lines: np.ndarray, delimiter: str, width: int) -> pd.DataFrame:
    padding = " " if delimiter == ALONE else f"{delimiter} \t"
    texts = [text.rstrip(padding) or '""' for text in texts]
    body, widest = "\n".join(texts), min(1 + max(text.count(delimiter) for text in texts), width + SPARE_COLUMNS)
    columns = range(max(widest, width))
    try:
        frame = pd.read_csv(
            io.StringIO(f"{delimiter.join(map(str, columns))}\n{body}"),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if open_quote := re.search(r"starting at row (\d+)", str(error)):
            raise UserError(
                f"{name}: line {lines[int(open_quote[1]) - 1]}: a quotation mark opens a cell and is not closed."
            ) from None
        if long := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_long(name, lines[int(long[1]) - 2], int(long[2]), width) from None
        raise UserError(f"{name} cannot be read as a table: {error}") from None
    return frame.iloc[1:].reset_index(drop=True).fillna("")


def _too_long(name: str, line: int, cells: int, width: int) -> UserError:
    return UserError(
        f"{name}: line {line} has {cells} cells, but the header has {width}. "
        "Put quotation marks around a cell that holds the delimiter, as a decimal comma may."
    )


def _rows_like(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Return the rows whose cells are these names, and nothing beyond."""
    rows = np.arange(len(frame))
    for place in frame.columns:
        name = names[place] if place < len(names) else ""
        cells = cleaned(frame[place].iloc[rows])
        cells = cells.str.lstrip("# ").str.strip("'\"").str.casefold() if name else cells
        rows = rows[(cells == name).to_numpy(dtype=bool)]
        if not len(rows):
            break
    return rows


def _can_come_again(frame: pd.DataFrame, header: Header, lines: list[str]) -> bool:
    """Return whether a row like the header is the header, as where files were joined. One of numbers may be data."""
    if any(name and as_number(name) is None for name in header.names):
        return True
    written = header.body > 0 and names_of(cells_of(lines[header.body - 1], header.delimiter)) == header.names
    whole = np.all([frame[place].str.fullmatch(r"\s*-?\d*\s*").to_numpy(dtype=bool) for place in frame.columns], 0)
    return written and whole.sum() == len(_rows_like(frame, header.names))


def _has_row_names(frame: pd.DataFrame, texts: list[str], width: int) -> bool:
    """R's ``write.table`` gives each row a name, and that column no cell in the header."""
    if not (frame[width] != "").all() or (frame.iloc[:, width + 1 :] != "").any(axis=None):
        return False
    quoted = all(text.lstrip().startswith('"') for text in texts)
    counted = frame[0].tolist() in [[str(start + row) for row in range(len(frame))] for start in (0, 1)]
    return frame[0].is_unique and (quoted or (counted and len(frame) > 2) or "," not in texts[0])


def table_of(name: str, lines: list[str], header: Header, reading: Reading) -> Table:
    """Parse the lines below the header. Blank lines are no rows, but a row of empty cells is one."""
    names, body, delimiter = header
    blanks = " \t\x0c".replace(delimiter * (delimiter != " "), "")
    numbers = [n for n in range(body, len(lines)) if lines[n].strip(blanks) not in ("", "```")]
    if not numbers:
        raise UserError(f"{name} has no rows below its header, on line {body}.")
    texts, starts = [lines[number] for number in numbers], np.array(numbers) + 1
    frame = _parsed(name, texts, starts, delimiter, len(names))
    if len(frame) < len(texts):  # some cells run over several lines
        spans = 1 + sum(frame[place].str.count("\n").to_numpy(dtype=int) for place in frame.columns)
        starts = starts[np.cumsum(spans) - spans]
    again = np.isin(np.arange(len(frame)), _rows_like(frame, names) if _can_come_again(frame, header, lines) else [])
    frame, starts = frame[~again].reset_index(drop=True), starts[~again]
    empty = np.isin(np.arange(len(frame)), _rows_like(frame, []))
    if delimiter == ALONE:  # pandas writes "" for a missing value, where a spreadsheet's empty row has delimiters
        empty = ~empty & (frame[0].str.strip(f"{DELIMITERS} ") == "").to_numpy(dtype=bool)
    if empty.all():
        raise UserError(f"{name} has no rows below its header, on line {body}.")
    if frame.shape[1] > len(names) and _has_row_names(
        frame[~empty], [lines[n - 1] for n in starts[~empty]], len(names)
    ):
        notify(f"The rows of {name} have one cell more than its header, so the first is read as R's row name.")
        names = ["", *names]
    for place in frame.columns[len(names) :][::-1]:
        for row in np.flatnonzero((cleaned(frame[place]) != "").to_numpy(dtype=bool))[:1]:
            raise _too_long(name, starts[row], place + 1, len(names))
    account = Account(len(frame), starts)
    account.leave_out(empty, EMPTY)
    passed = numbers[-1] - numbers[0] + 1 - len(numbers)
    account.remarks += [f"{passed:,} blank line(s) among them are not counted as rows."] * bool(passed)
    account.remarks += [f"The header comes again {again.sum():,} time(s), and is not counted."] * bool(again.any())
    return Table(name, names, frame, account, reading, delimiter)
