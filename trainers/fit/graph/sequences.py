"""A user's observations and actions, as a walk."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.cscg.walk import Walk
from torchsr.trainers.console import notify
from torchsr.trainers.fit.graph import sequence_lines
from torchsr.trainers.fit.graph.options import SequenceOptions
from torchsr.trainers.fit.graph.result import Labels
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import MISSING, spelling
from torchsr.trainers.readers.frames import is_ragged, plain
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.opening import Source, open_named, renamed
from torchsr.trainers.readers.table import Table

GROUPS = ("subject", "session", "episode")
KEYS = ("observation", "action", *GROUPS)
ARRAYS = {1: KEYS[:1], 2: KEYS[:2], 3: (*KEYS[:2], "episode")}


class Sequences(NamedTuple):
    walk: Walk
    """A step for each row that is used."""
    labels: Labels
    account: Account
    places: np.ndarray | None
    """[row, (sequence, position)], if the data had a sequence on each line."""


def _open(data: Any, options: SequenceOptions) -> tuple[Table, bool]:
    """Return the table, and whether it was made from a sequence on each line."""
    names, unit = renamed(KEYS, options.columns), options.sequences
    if is_ragged(data):
        longest = max(map(len, data))
        data, unit = [[*row, *[None] * (longest - len(row))] for row in map(plain, data)], unit or "words"
    source = Source(data)
    if unit and not source.path:
        return sequence_lines.from_rows(source, unit, options), True
    table = None if unit else open_named(source, names, options, ARRAYS, needed="observation")
    if table is None and names["observation"] == "observation":
        return sequence_lines.from_lines(source, unit, options), True
    if table is None or "observation" not in table:
        advice = "" if table is None else suggest(names["observation"], filter(None, table.header))
        raise UserError(
            f"{source.name} has no column '{names['observation']}'. {advice} --column observation=NAME names it."
        )
    for key in (key for key in KEYS if key not in table):
        for near in get_close_matches(key, table.unread(), n=1, cutoff=0.7):
            notify(f"The column '{near}' is not read. If it holds the {key}, add --column '{key}={near}'.")
    if "trial" in table.unread() and "episode" not in table:
        notify("The column 'trial' is not read. If each trial begins afresh, add --column episode=trial.")
    return table, False


def read_walk(data: Any, options: SequenceOptions, known: Labels | None = None) -> Sequences:
    """With ``known`` labels, any other gets the number -1. The walk begins afresh after a missing value."""
    if known:  # an earlier fit may have labels such as NA
        kept = [label for label in (*known.observations, *known.actions) if label and label in MISSING]
        options = options.model_copy(update={"not_missing": [*options.not_missing, *kept]})
    table, by_lines = _open(data, options)
    table.responses, account = ["observation"], table.account
    groups = [group_labels(table, key) for key in GROUPS]
    observations = table.labels("observation")
    actions = table.labels("action") if "action" in table else np.full(len(table), "", dtype=object)
    for kind, met in (("observations", observations), ("actions", actions), ("subjects", groups[0])):
        table.point_out_twins(kind, met if not by_lines else ())
    account.leave_out(observations == "", "with no observation")
    rows = np.flatnonzero(account.kept)
    if not len(rows):
        raise UserError(f"{table.name} holds no observation. {account.text()}")
    gaps = np.cumsum(table.filled & ~account.kept)[rows]
    first = _episode_starts(table, rows, groups) | (np.diff(gaps, prepend=-1) != 0)
    observations, actions, leads_on = observations[rows], actions[rows], np.append(~first[1:], False)

    if known and any(known.actions) and not actions.any():
        raise UserError(f"{table.name} has no actions, but the graph was fitted with a column 'action'.")
    if known and not any(known.actions) and actions.any():
        notify("The graph was fitted without actions, so the column 'action' is not read.")
        actions[:] = ""
    if actions.any():
        unknown = leads_on & (actions == "")
        first[1:] |= unknown[:-1]
        leads_on &= ~unknown
        if unknown.any():
            account.remarks.append(
                f"{unknown.sum():,} row(s) have no action, so the sequence begins afresh after them."
            )
    if gaps[-1] > gaps[0]:
        account.remarks.append("The sequence begins afresh after a row that lacks a value.")
    taken = list(dict.fromkeys(actions[leads_on])) or [next(filter(None, actions), "")]  # a last action leads nowhere
    labels = known or Labels(list(dict.fromkeys(observations)), taken)
    for code in {"-99", "-999", "-9999"} & set(observations):
        table.suspect("observation", code, int((observations == code).sum()), "counts as one more observation")
    table.point_out_idle_options()
    walk = Walk(_numbered(observations, labels.observations), _numbered(actions, labels.actions), first.cumsum())
    return Sequences(walk, labels, account, _places(groups[2]) if by_lines else None)


def _places(episodes: np.ndarray) -> np.ndarray:
    numbers = pd.Series(episodes.astype(int))
    return np.column_stack([numbers, numbers.groupby(numbers).cumcount()])


def _episode_starts(table: Table, rows: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """An episode begins where its subject, session or label changes."""
    labels = pd.DataFrame({key: own[rows] for key, own in zip(GROUPS, groups, strict=True)})
    first = (labels != labels.shift()).any(axis=1).to_numpy(dtype=bool, copy=True)
    for row in rows[first][labels[first].duplicated().to_numpy()][:1]:
        key = next(key for key in GROUPS[::-1] if key in table)
        notify(
            f"{key.title()} {groups[GROUPS.index(key)][row]!r} comes back on {table.account.where(row)}, and counts as "
            f"a new episode. If the rows are interleaved, sort them by {key}."
        )
    return first


def _numbered(cells: np.ndarray, labels: list[str]) -> np.ndarray:
    numbers = {spelling(label): number for number, label in enumerate(labels)}
    numbers |= {label: number for number, label in enumerate(labels)}
    return np.array([numbers.get(cell, -1) for cell in cells], dtype=np.int64)
