"""Data that hold one sequence on each line, as birdsong and text are kept."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers import frames
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import MISSING, as_number, flag, names_of
from torchsr.trainers.readers.containers import Sheet
from torchsr.trainers.readers.header import DELIMITERS, cells_of, likeliest_names
from torchsr.trainers.readers.joining import joined
from torchsr.trainers.readers.limits import check_shape
from torchsr.trainers.readers.opening import Source
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import TEXT, Table

Unit = Literal["characters", "words", "lines"]
"""What one observation is."""
TABLES = (".csv", ".tsv", ".xlsx")
SAMPLE = 2000  # lines
SPACE = "␣"  # the label of a blank between characters


def _separator(lines: Sequence[str]) -> str:
    """Return the delimiter between words, or a blank if that is commoner, as it is in prose."""
    text = "\n".join(line.strip() for line in lines[:SAMPLE])
    mark = max(DELIMITERS, key=text.count)
    return mark if text.count(mark) > len(re.findall(rf"(?<![{mark} ]) +(?![{mark} ])", text)) else " "


def _words(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    line = line.rstrip(f"{separator} \t")  # a spreadsheet pads its short rows
    return [
        word.strip() for word in (cells_of(line, separator) if '"' in line else line.split(separator) if line else [])
    ]


def _no_header(source: Source) -> UserError:
    names = likeliest_names(source.sheets[0].lines)
    near = get_close_matches("observation", names, n=1) or [name for name in names if name in ("obs", "symbol")]
    example = flag("--column", f"observation={(near or names or ['NAME'])[0][:40]}")
    shown = (
        f"Should it be '{near[0]}'?"
        if near
        else f"Its columns seem to be: {', '.join(name[:40] for name in names[:20])}."
    )
    return UserError(
        f"{source.name} has no header with a column 'observation'. {shown} Name the column, as in {example}. If it has "
        "no header, say what one observation is, with --sequences characters, words or lines."
    )


def _is_one_symbol(word: str) -> bool:
    """A long run of digits is a song."""
    return len(word) == 1 or word in MISSING or (as_number(word) is not None and not re.fullmatch(r"\d{8,}", word))


def _unit_of_digits(source: Source, words: Sequence[str]) -> Unit:
    """Tell numbered observations from sequences of digits. A few runs that come again and again may be either."""
    lengths = set(map(len, words))
    digits = len(set("".join(words)))
    padded = any(len(word) > 1 and word[0] == "0" for word in words)
    many_digits = digits > 4
    if not padded and (max(lengths) < 3 or (max(lengths) == 3 and len(lengths) > 1 and many_digits)):
        return "lines"
    distinct = len(set(words))
    are_few = len(words) >= 20 and 2 * distinct <= min(len(words), digits ** min(max(lengths), 8))
    is_long = max(lengths) > 3 or (max(lengths) == 3 and (padded or not many_digits))
    if max(lengths) >= 8 or (is_long and not are_few):
        return "characters"
    raise UserError(
        f"{source.name} has a run of digits on each line, such as {max(words, key=len)}. Add --sequences characters "
        "if each digit is an observation, or --sequences lines if each line is one."
    )


def _unit(source: Source, lines: Sequence[str]) -> Unit:
    """Tell what an observation is, or stop if the file may be a table under other names."""
    separator = _separator(lines)
    first, *rest = rows = [_words(line, separator) for line in lines[:SAMPLE]]
    later, widths = {word for row in rest for word in row}, {len(row) for row in rest}
    named_table = source.sheets[0].suffix in TABLES
    headed = (
        bool(rest)
        and later.isdisjoint(first)
        and not all(as_number(word) is not None or word in MISSING for word in first)
    )
    misspelt = len(first) < 10 and any(
        get_close_matches(key, names_of(first), cutoff=0.8) for key in ("observation", "action")
    )
    if max(map(len, rows)) > 1:
        unit: Unit = "words"
        columns = headed and (named_table or widths <= {len(first), len(first) + 1})
        doubt = columns or (named_table and bool(rest) and max(map(len, rows)) < 4)
    elif rest and all(word.isascii() and word.isdecimal() for word in (*first, *later)):
        return _unit_of_digits(source, [row[0] for row in rows if row])
    elif rest and all(map(_is_one_symbol, later)):
        unit, doubt = "lines", headed and len(first[0]) > 1
    else:  # one word on each line: a song, or a label?
        unit, letters, repeats = "characters", set("".join(later)), bool(rest) and 2 * len(later) <= len(rest)
        foreign = headed and letters.isdisjoint(first[0])
        doubt = foreign or (repeats and (named_table or (headed and not letters.issuperset(first[0]))))
    if misspelt or doubt:
        raise _no_header(source)
    return unit


def _table(name: str, sequences: Sequence[Sequence[Any]], lines: np.ndarray | None, reading: Reading) -> Table:
    lengths = [len(sequence) for sequence in sequences]
    check_shape(name, sum(lengths))
    if not sum(lengths):
        raise UserError(f"{name} holds no observation.")
    symbols = frames.as_text(pd.Series([symbol for sequence in sequences for symbol in sequence], dtype=object))
    episodes = pd.Series(np.repeat(np.arange(len(lengths)), lengths)).astype(TEXT)
    account = Account(len(symbols), None if lines is None else np.repeat(lines, lengths))
    return Table(name, ["observation", "episode"], pd.DataFrame({0: symbols, 1: episodes}), account, reading)


def _characters(line: str) -> list[str]:
    return [SPACE if character.isspace() else character for character in unicodedata.normalize("NFC", line).strip()]


def _filled(sheet: Sheet) -> tuple[list[str], np.ndarray]:
    """Return the lines that hold anything, and their numbers from 1."""
    numbers = np.array([n for n, line in enumerate(sheet.lines) if line.strip(f"{DELIMITERS} \x0c")], dtype=int)
    if not len(numbers):
        raise UserError(f"{sheet.name} is empty.")
    return [sheet.lines[number] for number in numbers], numbers + 1


def _of_lines(sheet: Sheet, unit: Unit, reading: Reading) -> Table:
    lines, numbers = _filled(sheet)
    if unit == "lines":
        table = _table(sheet.name, [[line.strip().strip('"') for line in lines]], None, reading)
        table.account.lines = numbers
        return table
    separator = _separator(lines)
    check_shape(sheet.name, sum(len(line) if unit == "characters" else line.count(separator) for line in lines))
    sequences = [_characters(line) if unit == "characters" else _words(line, separator) for line in lines]
    return _table(sheet.name, sequences, numbers, reading)


def _of_rows(sheet: Sheet, unit: Unit, reading: Reading) -> Table:
    """The same for an array, or for a list of strings or of lists."""
    check_shape(sheet.name, int(sheet.frame.notna().to_numpy().sum()))
    rows = [
        row[: max((n + 1 for n, cell in enumerate(row) if not pd.isna(cell)), default=0)]
        for row in sheet.frame.astype(object).to_numpy().tolist()
    ]
    if unit == "lines":
        return _table(sheet.name, [[row[0] if row else None for row in rows]], None, reading)
    if sheet.frame.shape[1] == 1:
        texts = [str(row[0]) if row else "" for row in rows]
        check_shape(sheet.name, sum(len(text) if unit == "characters" else text.count(" ") for text in texts))
        rows = [_characters(text) if unit == "characters" else text.split() for text in texts]
    return _table(sheet.name, rows, None, reading)


def sequence_table(source: Source, unit: Unit | None, reading: Reading) -> Table:
    """Return a table with a row for each observation, in which each line is an episode and each file a session."""
    if unit is None:
        unit = _unit(source, [line for sheet in source.sheets for line in _filled(sheet)[0][:SAMPLE]])
        read = (
            "one sequence, with an observation on each line"
            if unit == "lines"
            else f"a sequence of {unit} on each line"
        )
        others = " or ".join(other for other in ("characters", "words", "lines") if other != unit)
        notify(
            f"{source.name} has no column 'observation', so it is read as {read}. --sequences {others} says otherwise."
        )
    tables = []
    for number, sheet in enumerate(source.sheets):
        tables.append(_of_lines(sheet, unit, reading) if sheet.lines else _of_rows(sheet, unit, reading))
        tables[-1].add("session", str(number))
        check_shape(source.name, sum(map(len, tables)))
    return joined(source.name, tables)
