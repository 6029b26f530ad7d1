"""Signs that a column which is not read tells subjects apart. Each stops the command, and names that column."""

import re

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.fit.choices.owners import Owners
from torchsr.trainers.readers.names import column_flags, stands_for
from torchsr.trainers.readers.opening import FILE
from torchsr.trainers.readers.table import Own, Table

FEWEST_ROWS = 5  # that make a subject
MOST_TRACKED = 50  # animals at once


def _stop(table: Table, column: Own, finding: str, may_be_sessions: bool = True) -> UserError:
    subject = f"{column}+{table.title('subject')}" if "subject" in table else column
    session = f"{table.title('session')}+{column}" if "session" in table else column
    as_subjects = f"If it tells subjects apart, add {column_flags({'subject': subject})}."
    as_sessions = f"If it tells one subject's sessions apart, add {column_flags({'session': session})}."
    if not may_be_sessions:
        return UserError(f"In {table.name}, {finding}. {as_subjects}")
    if _marks_sessions(table, column):
        return UserError(f"In {table.name}, {finding}. {as_sessions}")
    return UserError(f"In {table.name}, {finding}. {as_subjects} {as_sessions}")


def _separating(table: Table, rows: pd.DataFrame, visits: pd.DataFrame, laps: pd.Series) -> list[Own]:
    """Return the columns that tell the laps apart, and hardly change within one. ``visits`` are among the ``rows``."""
    count = int((laps.groupby([visits.subject, visits.session]).max() + 1).sum())
    if count * FEWEST_ROWS > len(rows):
        return []
    found = []
    for name in table.unread():
        own = rows.assign(value=table.numbered(name)[0][rows.index])
        is_steady = len(own.drop_duplicates(["subject", "session", "value"])) <= 1.1 * count
        if is_steady and own.loc[visits.index].duplicated().mean() < 0.02:
            found.append(name)
    return found


def _marks_sessions(table: Table, name: Own) -> bool:
    """Return whether a column's name, or a value such as day1, says that it holds sessions or mazes."""
    value = str(table.frame[table.header.index(name)].iloc[table.filled.argmax()])
    words = (name, value.strip().lower().rstrip("0123456789"))
    return any(stands_for(key, word) for key in ("session", "maze") for word in words)


def _are_session_files(table: Table, owners: Owners, name: Own) -> bool:
    """Return whether this is the column of files, and each is named after its subject or holds several."""
    if name != FILE:
        return False
    numbers, files = table.numbered(name)
    pairs = pd.DataFrame({"file": numbers[owners.rows], "subject": owners.subjects[owners.rows]}).drop_duplicates()
    is_named = all(
        re.search(rf"(?i)(?<!\d)0*{re.escape(subject)}(?!\d)", files[file]) for file, subject in pairs.to_numpy()
    )
    return is_named or not pairs.file.is_unique


def check_repeats(table: Table, owners: Owners, times: np.ndarray, one_row: bool) -> None:
    """Look at a subject whose trials, or whose times, come again in the same session. Each time round is a *lap*.

    With ``one_row``, a trial is known to have one row.
    """
    if table.is_denied("session") or table.is_denied("subject") or not table.unread():
        return
    labels = {"subject": owners.subjects, "session": owners.sessions, "trial": owners.trials, "time": times}
    rows = pd.DataFrame({key: pd.factorize(own[owners.rows])[0] for key, own in labels.items()}, index=owners.rows)
    visits = rows
    if not (one_row and "trial" in table):
        before = rows.groupby(rows.subject.to_numpy()).shift() if "trial" in table else rows.shift()
        begins = (rows != before).any(axis=1).to_numpy()
        if FILE in table.unread():
            begins = begins | (np.diff(table.numbered(Own(FILE))[0][owners.rows], prepend=-1) != 0)
        visits = rows[begins]
    again = visits.duplicated()
    if again.sum() < (FEWEST_ROWS if "trial" in table else 1):
        return
    laps = visits.groupby(list(labels)).cumcount()
    if not (columns := _separating(table, rows, visits, laps)):
        return
    named = [name for name in columns if stands_for("subject", name) or stands_for("group", name)]
    interleaved = (laps.groupby(visits.subject).diff().abs() > 0).sum() > again.sum() / 2
    are_sessions = any(_marks_sessions(table, name) or _are_session_files(table, owners, name) for name in columns)
    if named or interleaved or not are_sessions:
        row = int(again.idxmax())
        column = (named or columns)[0]
        finding = f"the rows of subject {owners.subjects[row]} come again from {table.account.where(row)} on"
        raise _stop(table, column, f"{finding}, with another value in the column '{column}'")


def check_blocks(table: Table, owners: Owners) -> None:
    """Look for subjects, one below the other, in a table that has no column for them."""
    if table.title("subject") != "subject" or "subject" in table:
        return
    for name in table.unread():
        numbers, values = table.numbered(name)
        numbers = numbers[owners.rows]
        values = values[np.unique(numbers)]
        in_blocks = np.count_nonzero(np.diff(numbers)) + 1 == len(values)
        if not in_blocks or not 1 < len(values) <= len(numbers) / FEWEST_ROWS:
            continue
        if _marks_sessions(table, name):
            continue
        like_names = all(re.fullmatch(r"[^\W\d]+[ _-]?\d+", value) for value in values)
        if like_names or (len(values) > 2 and "trial" not in table and not any("." in value for value in values)):
            raise _stop(
                table, name, f"there is no column 'subject', but the rows come in blocks by the column '{name}'"
            )


def check_tracks(table: Table, places: np.ndarray, rows: np.ndarray) -> None:
    """Look for several animals whose frames take turns. ``places`` are those of the ``rows``, in their order."""

    def stride(order: np.ndarray, lag: int = 1) -> float:
        return float(np.median(np.abs(places[order[lag:]] - places[order[:-lag]]).sum(1)))

    if len(rows) < 4 * FEWEST_ROWS:
        return
    first = np.arange(min(len(rows), 10_000))
    usual = stride(first)
    for name in table.unread():
        numbers = table.numbered(name)[0][rows[first]]
        takes_turns = (
            len(np.unique(numbers)) <= min(MOST_TRACKED, len(first) / 10) and np.diff(numbers).astype(bool).mean() > 0.4
        )
        if takes_turns and stride(numbers.argsort(kind="stable")) < usual / 2:
            raise _stop(table, name, f"the position leaps to and fro as the column '{name}' changes", False)
    if not table.is_denied("subject") and 0 < min(stride(first, lag) for lag in range(2, FEWEST_ROWS + 1)) < usual / 4:
        raise UserError(
            f"In {table.name} the position leaps to and fro from row to row, as if several animals or body parts took "
            "turns. Add a column 'subject' that says whose each row is. If it is one animal's path, add "
            f"{column_flags({'subject': ''})}."
        )
