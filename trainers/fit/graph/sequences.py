"""A user's observations and actions, as a walk."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.cscg.walk import Walk
from torchsr.trainers.console import notify
from torchsr.trainers.fit.graph import sequence_lines
from torchsr.trainers.fit.graph.options import SequenceOptions
from torchsr.trainers.fit.graph.result import Labels
from torchsr.trainers.fit.graph.walk_order import episode_starts, in_order
from torchsr.trainers.readers import twins
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.cells import MISSING, as_number, spelling
from torchsr.trainers.readers.frames import check_size, is_ragged, plain
from torchsr.trainers.readers.groups import group_labels
from torchsr.trainers.readers.missing import likely_codes
from torchsr.trainers.readers.names import column_flags, stands_for
from torchsr.trainers.readers.opening import Source, open_named, renamed
from torchsr.trainers.readers.table import Table

GROUPS = ("subject", "session", "episode")
KEYS = ("observation", "action", *GROUPS)
ARRAYS = {1: KEYS[:1], 2: KEYS[:2], 3: (*KEYS[:2], "episode")}
MOST_PAIRS = 4_000_000  # of an observation and an action
CODE = r"-?99+"


class Sequences(NamedTuple):
    walk: Walk
    """A step for each row that is used."""
    labels: Labels
    account: Account
    places: np.ndarray | None
    """[row, (sequence, position)], if the data had a sequence on each line."""


def _check_near_misses(table: Table) -> None:
    """Stop if the actions, or the labels at which a sequence begins afresh, seem to be there under another name."""
    for key in KEYS[1:]:
        if key in table or table.title(key) != key:
            continue
        for name in table.unread():
            if stands_for(key, name) and _adds_to(table, key, table.numbered(name)[0][table.filled]):
                meaning = "holds the actions" if key == "action" else "begins a new sequence wherever it changes"
                raise UserError(
                    f"{table.name} has no column '{key}', but it has '{name}'. If that {meaning}, add "
                    f"{column_flags({key: name})}. If not, add {column_flags({key: ''})}."
                )


def _adds_to(table: Table, key: str, labels: np.ndarray) -> bool:
    """Return whether a column would change the walk. One that changes with every row marks no sequences."""
    changed = np.diff(labels) != 0
    if key == "action":
        return bool(changed.any())
    for group in GROUPS:
        if group in table:
            changed &= np.diff(pd.factorize(table.labels(group)[table.filled])[0]) == 0
    return bool(0 < changed.sum() < 0.75 * len(changed))


def _open(data: Any, options: SequenceOptions) -> tuple[Table, bool]:
    """Return the table, and whether it was made from a sequence on each line."""
    names = renamed(KEYS, options.columns)
    unit = options.sequences
    check_size(data)
    if is_ragged(data):
        longest = max(map(len, data))
        data = [[*row, *[None] * (longest - len(row))] for row in map(plain, data)]
        unit = unit or "words"
    source = Source(data, options.table)
    table = None if unit else open_named(source, names, options, ARRAYS, needed="observation")
    if table is None and names["observation"] == "observation":
        return sequence_lines.sequence_table(source, unit, options), True
    if table is None or "observation" not in table:
        advice = "" if table is None else suggest(names["observation"], filter(None, table.header))
        raise UserError(
            f"{source.name} has no column '{names['observation']}'. {advice} --column observation=NAME names it."
        )
    _check_near_misses(table)
    return table, False


def _same_symbol(usual: str, other: str, ratio: float) -> bool | None:
    """An alphabet of syllables may well have both a and A."""
    return False if len(usual) < twins.SHORTEST_WORD else twins.if_slip(usual, other, ratio)


def _labels(table: Table, key: str, known: list[str] | None, are_one: twins.Verdict | None) -> np.ndarray:
    """Return a column's labels. Under an earlier fit, one that it does not know may be the twin of one that it does."""
    if key not in table:
        return np.full(len(table), "", dtype=object)
    labels = table.labels(key)
    if known is None:
        return labels if are_one is None else twins.unified(table, f"{key}s", labels, are_one)
    if table.reading.case == "keep" or (are_one is None and table.reading.case is None):
        return labels
    shortest = 0 if table.reading.case or key == "action" else twins.SHORTEST_WORD
    spellings = {twins.folded(label): label for label in known if len(label) >= shortest}
    spellings |= {label: label for label in known}
    numbers, distinct = pd.factorize(labels)
    return np.array([spellings.get(own) or spellings.get(twins.folded(own), own) for own in distinct], object)[numbers]


def read_walk(data: Any, options: SequenceOptions, known: Labels | None = None) -> Sequences:
    """With ``known`` labels, any other gets the number -1. The walk begins afresh after a missing value."""
    if known:  # an earlier fit may have labels such as NA
        kept = [label for label in (*known.observations, *known.actions) if label and label in MISSING]
        options = options.model_copy(update={"not_missing": [*options.not_missing, *kept]})
    table, by_lines = _open(data, options)
    table.responses = ["observation"]
    account = table.account
    groups = [
        twins.unified(table, f"{key}s", group_labels(table, key), twins.if_words) for key in GROUPS if key in table
    ]
    is_text = by_lines and options.case is None
    observations = _labels(table, "observation", known and known.observations, None if is_text else _same_symbol)
    actions = _labels(table, "action", known and known.actions, twins.if_words)
    account.leave_out(observations == "", "with no observation")
    if not account.kept.any():
        raise UserError(f"{table.name} holds no observation. {account.text()}")
    for key, labels in (("observation", observations), ("action", actions)):
        distinct = pd.unique(labels[account.kept])
        codes = likely_codes(np.array([as_number(label) for label in distinct], dtype=float))
        for label in distinct:
            is_code = re.fullmatch(CODE, label) and (label[0] == "-" or float(label) in codes)
            if is_code and not (known and label in (*known.observations, *known.actions)):
                table.refuse_code(key, label, labels == label, f"would count as one more {key}")

    rows, episodes = in_order(table, groups, options.order)
    used = account.kept[rows]
    gaps = np.cumsum(~used)[used]
    account.order = rows[used]
    first = episode_starts(episodes[used]) | episode_starts(gaps)
    observations = observations[account.order]
    actions = actions[account.order]
    leads_on = np.append(~first[1:], False)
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
    taken = pd.unique(actions[leads_on]).tolist() or [next(filter(None, actions), "")]  # a last action leads nowhere
    names = known or Labels(pd.unique(observations).tolist(), taken)
    if (pairs := len(names.observations) * len(names.actions)) > MOST_PAIRS:
        raise UserError(
            f"{table.name} has {pairs:,} pairs of an observation and an action, and the limit is {MOST_PAIRS:,}."
        )
    table.point_out_idle_options()
    walk = Walk(_numbered(observations, names.observations), _numbered(actions, names.actions), first.cumsum())
    return Sequences(walk, names, account, _places(episodes) if by_lines else None)


def _places(episodes: np.ndarray) -> np.ndarray:
    numbers = pd.Series(episodes - episodes[0])
    return np.column_stack([numbers, numbers.groupby(numbers).cumcount()])


def _numbered(cells: np.ndarray, labels: list[str]) -> np.ndarray:
    numbers = {spelling(label): number for number, label in enumerate(labels)}
    numbers |= {label: number for number, label in enumerate(labels)}
    codes, distinct = pd.factorize(cells)
    return np.asarray(np.array([numbers.get(cell, -1) for cell in distinct], dtype=np.int64)[codes])
