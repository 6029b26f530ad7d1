"""The one way in for a user's table: files, a DataFrame, a dictionary of columns or an array."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers import deeplabcut, filenames, files, frames, header
from torchsr.trainers.readers.cells import names_of
from torchsr.trainers.readers.containers import Sheet, Unpacker
from torchsr.trainers.readers.joining import joined
from torchsr.trainers.readers.names import column_flags, stands_for
from torchsr.trainers.readers.options import Reading
from torchsr.trainers.readers.table import Table

FILE = "file"
"""The column that names each row's file, where there are several."""


class Source:
    """A user's data, as one sheet or several. ``wanted`` is the sheet of a workbook, or the variable of a file."""

    def __init__(self, data: Any, wanted: str | None = None) -> None:
        if paths := filenames.paths_in(data):
            self.name = filenames.name_of(paths)
            self.sheets = Unpacker(self.name, wanted).read(paths)
        else:
            self.name = frames.NAME
            self.sheets = [Sheet(self.name, frame=frames.as_frame(data))]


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


def _tracked(sheet: Sheet, reading: Reading) -> Table | None:
    if found := deeplabcut.find_header(sheet.lines, reading):
        table = files.table_of(sheet.name, sheet.lines, found, reading)
    elif names := deeplabcut.frame_header(sheet.frame, reading):
        table = frames.table_of(sheet.frame, reading, names, sheet.name)
    else:
        deeplabcut.point_out_idle_options(reading)
        return None
    deeplabcut.leave_out_unsure(table)
    return table


def _array_table(sheet: Sheet, reading: Reading, by_width: Mapping[int, Sequence[str]], numbered: bool) -> Table:
    width = sheet.frame.shape[1]
    if numbered:
        return frames.table_of(sheet.frame, reading, [str(place + 1) for place in range(width)], sheet.name)
    if (keys := by_width.get(width)) is None:
        layouts = "; or ".join(", ".join(keys) for keys in by_width.values())
        raise UserError(
            f"the array in {sheet.name} has {width} columns. Without names they must be {layouts}. "
            "For any others, give each one's number from 1, as in --column action=3."
        )
    if len(keys) > 1:
        notify(f"The array's columns are read as {', '.join(keys)}.")
    return frames.table_of(sheet.frame, reading, list(keys), sheet.name)


def _named_table(
    sheet: Sheet, names: Mapping[str, str], reading: Reading, by_width: Mapping[int, Sequence[str]], needed: str | None
) -> Table | None:
    if "x" in names and (table := _tracked(sheet, reading)) is not None:
        return table
    if sheet.is_array:
        return _array_table(sheet, reading, by_width, any(name.isdecimal() for name in names.values()))
    if not sheet.lines:
        frame = sheet.frame
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return frames.table_of(frame.reset_index(levels) if levels else frame, reading, name=sheet.name)
    terms = {term.strip() for name in names.values() if name[0] != "(" for term in re.split("[+-]", name)}
    found = header.find_named(sheet.lines, {*names.values(), *terms} - {""})
    if found is None or (needed and names[needed] == needed and needed not in found.names):
        return None
    return files.table_of(sheet.name, sheet.lines, found, reading)


def _check_subject_columns(tables: Sequence[Table], subjects: Sequence[str]) -> None:
    """Stop if a column such as 'ppt' parts the rows into other subjects than the files' names do."""
    for name in tables[0].unread():
        if name == "subject" or not stands_for("subject", name):
            continue
        pairs = {
            (subject, label)
            for table, subject in zip(tables, subjects, strict=True)
            if name in table.header
            for label in table.numbered(name)[1]
            if label
        }
        if len(pairs) > min(len({pair[side] for pair in pairs}) for side in (0, 1)):
            raise UserError(
                f"The column '{name}' of {tables[0].name} and the names of the files give other subjects. Add "
                f"{column_flags({'subject': name})}, or if each file is one subject, {column_flags({'subject': FILE})}."
            )


def _name_after_files(tables: Sequence[Table], names: Mapping[str, str]) -> None:
    """A file's name gives its subject, and perhaps its session, unless it has such columns."""
    labels = filenames.labels_of([table.name for table in tables])
    owners = [filenames.subject_and_session(label) for label in labels]
    if not all(session for _, session in owners):
        owners = [(label, "") for label in labels]
    if names.get("subject") == "subject" and "subject" not in tables[0].header:
        _check_subject_columns(tables, [subject for subject, _ in owners])
    named = False
    for table, label, (subject, session) in zip(tables, labels, owners, strict=True):
        if FILE not in table.header:
            table.add(FILE, label)
        if FILE in names.values():
            continue
        if session and names.get("session") == "session" and "session" not in table.header:
            table.add("session", session)
        if names.get("subject") == "subject" and "subject" not in table.header:
            table.add("subject", subject)
            named = True
    if named:
        subjects = list(dict.fromkeys(subject for subject, _ in owners))
        notify(
            f"{len(tables):,} tables are read. Their names give {len(subjects):,} subject(s), such as {subjects[0]}."
        )


def open_named(
    source: Source,
    names: Mapping[str, str],
    reading: Reading,
    by_width: Mapping[int, Sequence[str]],
    needed: str | None = None,
) -> Table | None:
    """Return the table, or None if no file has a header with any of these names, or with the ``needed`` key.

    ``by_width`` has the keys that the columns of an array are taken for.
    """
    found = [_named_table(sheet, names, reading, by_width, needed) for sheet in source.sheets]
    tables = [table for table in found if table is not None]
    if not tables:
        return None
    suffixes = {sheet.suffix for sheet, table in zip(source.sheets, found, strict=True) if table is not None}
    for sheet, table in zip(source.sheets, found, strict=True):
        if table is None and (sheet.suffix in suffixes or sheet.suffix != ".txt"):
            raise UserError(f"{sheet.name} has no header like that of {tables[0].name}. Give it one, or leave it out.")
        if table is None:
            notify(f"{sheet.name} is not read, since it is no table like the others.")
    if len(tables) > 1:
        _name_after_files(tables, names)
    table = joined(source.name, tables)
    table.names = names
    for key, name in given_names(names).items():
        if name and key not in table:
            advice = suggest(name, filter(None, table.header))
            raise UserError(f"--column {key}={name}: {table.name} has no such column. {advice}")
    return table


def _numeric_table(sheet: Sheet, reading: Reading, headed: bool | None) -> Table:
    if (table := _tracked(sheet, reading)) is not None:
        return table
    if sheet.lines:
        return files.table_of(sheet.name, sheet.lines, header.find_numeric(sheet.name, sheet.lines, headed), reading)
    if headed is not None:
        notify(f"--header has no effect on {sheet.name}, which is no text.")
    numbered = [str(column + 1) for column in range(sheet.frame.shape[1])]
    return frames.table_of(sheet.frame, reading, numbered if sheet.is_array else None, sheet.name)


def open_numeric(source: Source, reading: Reading, headed: bool | None) -> Table:
    """Return a table of numbers. Columns without names are called 1, 2, …"""
    return joined(source.name, [_numeric_table(sheet, reading, headed) for sheet in source.sheets])
