"""A file's lines as a table. pandas parses the cells."""

import io
import re

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import as_number, is_numeral, is_units, names_of
from torchsr.trainers.readers.header import ALONE, DELIMITERS, Header, cells_of
from torchsr.trainers.readers.joining import joined
from torchsr.trainers.readers.limits import check_files, check_shape
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import EMPTY, TEXT, Table, cleaned

SPARE_COLUMNS = 16  # beyond the header's, to find the rows that are too long
MOST_CELLS_IN_A_LINE = 1_000_000  # quoted delimiters among them
TELLING_COLUMNS = 6  # the first ones, in which a later header is looked for


def _parsed(name: str, texts: list[str], lines: np.ndarray, delimiter: str, width: int) -> pd.DataFrame:
    padding = " " if delimiter == ALONE else f"{delimiter} \t"
    texts = [text.rstrip(padding) or '""' for text in texts]
    cells = 1 + max(text.count(delimiter) for text in texts)
    check_shape(name, len(texts), max(min(cells, width + SPARE_COLUMNS), width))
    if cells > MOST_CELLS_IN_A_LINE:
        check_shape(name, 1, cells)
    body = "\n".join(texts)
    columns = range(max(min(cells, width + SPARE_COLUMNS), width))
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


def _as_names(cells: pd.Series) -> pd.Series:
    return cells.str.strip("# '\"\ufeff").str.lower()


def _later_headers(frame: pd.DataFrame, names: list[str]) -> dict[int, list[str]]:
    """Return, by row, the headers of files that were joined to this one. They have most of its names, in any order."""
    known = {name for name in names if name and as_number(name) is None}
    rows = np.arange(len(frame))
    for place in frame.columns:
        if len(rows):
            rows = rows[~frame[place].iloc[rows].str.fullmatch(r"\s*[-+]?[\d.,]+\s*").to_numpy(dtype=bool)]
    telling = (_as_names(frame[place].iloc[rows]) for place in frame.columns[:TELLING_COLUMNS])
    rows = rows[np.any([cells.isin(known).to_numpy(dtype=bool) for cells in telling], 0)]
    found = {int(row): names_of(cells) for row, cells in zip(rows, frame.iloc[rows].to_numpy(), strict=True)}
    return {row: own for row, own in found.items() if len(known & set(own)) >= max(2, len(known) / 2)}


def _rows_like(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Return the rows whose cells are these names, and nothing beyond."""
    rows = np.arange(len(frame))
    for place in frame.columns:
        name = names[place] if place < len(names) else ""
        cells = cleaned(frame[place].iloc[rows])
        cells = _as_names(cells) if name else cells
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


def _rows(name: str, lines: list[str], header: Header, end: int) -> tuple[pd.DataFrame, np.ndarray, int]:
    """Return the rows from the header to the line ``end``, each one's line from 1, and the blank lines among them."""
    names, body, delimiter = header
    blanks = " \t\x0c" if delimiter == " " else " \t\x0c".replace(delimiter, "")
    numbers = [n for n in range(body, end) if lines[n].strip(blanks) not in ("", "```")]
    if not numbers:
        raise UserError(f"{name} has no rows below its header, on line {body}.")
    starts = np.array(numbers) + 1
    frame = _parsed(name, [lines[number] for number in numbers], starts, delimiter, len(names))
    if len(frame) < len(numbers):  # some cells run over several lines
        spans = 1 + sum(frame[place].str.count("\n").to_numpy(dtype=int) for place in frame.columns)
        starts = starts[np.cumsum(spans) - spans]
    return frame, starts, numbers[-1] - numbers[0] + 1 - len(numbers)


def _check_delimiters(name: str, frame: pd.DataFrame, starts: np.ndarray, header: Header) -> None:
    """Stop at rows that are parted by another mark than the header, as where two programs' files were joined."""
    width = len(_unpadded(header.names))
    if width < 3:
        return
    short = np.flatnonzero((frame[width - 1] == "").to_numpy(dtype=bool))
    for mark in DELIMITERS.replace(header.delimiter, ""):
        parted = short[(frame[0].iloc[short].str.count(re.escape(mark)) == width - 1).to_numpy(dtype=bool)]
        if len(parted) > 1:
            raise UserError(
                f"{name}: line {starts[parted[0]]} parts its cells with {mark!r}, and the header with "
                f"{header.delimiter!r}. If several files were joined, give them one by one, or give their folder."
            )


def _table(
    name: str, lines: list[str], header: Header, reading: Reading, frame: pd.DataFrame, starts: np.ndarray
) -> Table:
    names, body, delimiter = header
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
        beyond = (cleaned(frame[place]) != "").to_numpy(dtype=bool)
        if beyond.any():
            raise _too_long(name, starts[beyond.argmax()], place + 1, len(names))
    _check_delimiters(name, frame, starts, header)
    account = Account(len(frame), starts)
    account.leave_out(empty, EMPTY)
    if len(frame) > 1 and is_units(names_of(frame.iloc[0])) and any(map(is_numeral, frame.iloc[1])):
        account.leave_out([0], "with the columns' units")
    return Table(name, names, frame, account, reading, delimiter)


def _unpadded(names: list[str]) -> list[str]:
    return names[: max((place + 1 for place, name in enumerate(names) if name), default=0)]


def table_of(name: str, lines: list[str], header: Header, reading: Reading) -> Table:
    """Parse the lines below the header. Blank lines are no rows, but a row of empty cells is one."""
    frame, starts, blank = _rows(name, lines, header, len(lines))
    later = _later_headers(frame, header.names)
    if any(_unpadded(names) != _unpadded(header.names) for names in later.values()):
        check_files(name, len(later))
        headers = [header, *(Header(_unpadded(later[row]), starts[row], header.delimiter) for row in later)]
        pieces = zip(headers, [0, *(row + 1 for row in later)], [*later, len(frame)], strict=True)
        tables = [
            _table(name, lines, own, reading, frame[first:end].reset_index(drop=True), starts[first:end])
            for own, first, end in pieces
            if first < end
        ]
        if not tables:
            raise UserError(f"{name} has no rows below its header, on line {header.body}.")
        table = joined(name, tables)
        remark = f"A header comes again {len(later):,} time(s), and the rows below each are read by its own names."
        table.account.remarks.append(remark)
    else:
        again = _rows_like(frame, header.names) if _can_come_again(frame, header, lines) else np.empty(0, dtype=int)
        table = _table(name, lines, header, reading, frame.drop(again).reset_index(drop=True), np.delete(starts, again))
        if len(again):
            table.account.remarks.append(f"The header comes again {len(again):,} time(s), and is not counted.")
    if blank:
        table.account.remarks.append(f"{blank:,} blank line(s) among them are not counted as rows.")
    return table
