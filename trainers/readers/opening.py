"""The one way in for a user's table: a file, a DataFrame, a dictionary of columns or an array."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers import deeplabcut, files, frames, header
from torchsr.trainers.readers.cells import names_of
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import Table


class Source:
    """A user's data: a file's ``lines``, or else a ``frame``."""

    def __init__(self, data: Any) -> None:
        self.path = Path(data).expanduser() if isinstance(data, str | PathLike) else None
        self.name = str(self.path or frames.NAME)
        self.lines = files.read_lines(self.path) if self.path else []
        self.frame = pd.DataFrame() if self.path else frames.as_frame(data)

    @property
    def is_array(self) -> bool:
        return not self.path and isinstance(self.frame.columns, pd.RangeIndex)


def renamed(keys: Sequence[str], columns: Mapping[str, str]) -> dict[str, str]:
    """Return the table's name for each key. A name in brackets is that of no column."""
    names = {key: key for key in keys}
    for key, name in map(names_of, columns.items()):
        if key not in keys:
            raise UserError(f"--column {key}={name}: expected KEY=NAME, such as subject=rat_id. {suggest(key, keys)}")
        names = {other: f"({other})" if taken == name else taken for other, taken in names.items()}
        names[key] = name or f"(no {key})"
    return names


def given_names(names: Mapping[str, str]) -> dict[str, str]:
    """Return what ``--column`` said."""
    return {key: "" if name == f"(no {key})" else name for key, name in names.items() if name not in (key, f"({key})")}


def _tracked(source: Source, reading: Reading) -> Table | None:
    if found := deeplabcut.find_header(source.lines, reading):
        table = files.table_of(source.name, source.lines, found, reading)
    elif names := deeplabcut.frame_header(source.frame, reading):
        table = frames.table_of(source.frame, reading, names)
    else:
        deeplabcut.point_out_idle_options(reading)
        return None
    deeplabcut.leave_out_unsure(table)
    return table


def _array_table(source: Source, reading: Reading, by_width: Mapping[int, Sequence[str]]) -> Table:
    if (keys := by_width.get(source.frame.shape[1])) is None:
        layouts = "; or ".join(", ".join(keys) for keys in by_width.values())
        raise UserError(
            f"the array has {source.frame.shape[1]} columns. Without names they must be {layouts}. "
            "A dictionary of columns can name any others."
        )
    if len(keys) > 1:
        notify(f"The array's columns are read as {', '.join(keys)}.")
    return frames.table_of(source.frame, reading, list(keys))


def _named_table(source: Source, names: Mapping[str, str], reading: Reading, needed: str | None) -> Table | None:
    if not source.path:
        frame = source.frame
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return frames.table_of(frame.reset_index(levels) if levels else frame, reading)
    found = header.find_named(source.lines, names.values())
    if found is None or (needed and names[needed] == needed and needed not in found.names):
        return None
    return files.table_of(source.name, source.lines, found, reading)


def open_named(
    source: Source,
    names: Mapping[str, str],
    reading: Reading,
    by_width: Mapping[int, Sequence[str]],
    needed: str | None = None,
) -> Table | None:
    """Return the table, or None if a file has no header with any of these names, or none with the ``needed`` key.

    ``by_width`` has the keys that the columns of an array are taken for.
    """
    table = _tracked(source, reading) if "x" in names else None
    if table is None:
        table = (
            _array_table(source, reading, by_width) if source.is_array else _named_table(source, names, reading, needed)
        )
    if table is None:
        return None
    table.names = names
    for key, name in given_names(names).items():
        if name and name not in table.header:
            advice = suggest(name, filter(None, table.header))
            raise UserError(f"--column {key}={name}: {table.name} has no such column. {advice}")
    return table


def open_numeric(source: Source, reading: Reading, headed: bool | None) -> Table:
    """Return a table of numbers. Columns without names are called 1, 2, …"""
    if (table := _tracked(source, reading)) is not None:
        return table
    if source.path:
        return files.table_of(
            source.name, source.lines, header.find_numeric(source.name, source.lines, headed), reading
        )
    if headed is not None:
        notify("header has no effect on data from Python.")
    numbered = [str(column + 1) for column in range(source.frame.shape[1])]
    return frames.table_of(source.frame, reading, numbered if source.is_array else None)
