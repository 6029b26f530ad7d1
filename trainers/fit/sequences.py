"""A user's table of observations and actions, as a walk."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.core.errors import UserError
from torchsr.cscg.walk import Walk
from torchsr.trainers.console import notify
from torchsr.trainers.table import DataTable, as_number, read_table

OPTIONAL = ("action", "episode")


class Labels(NamedTuple):
    """What the model's numbers stand for, in order of first appearance."""

    observations: list[str]
    actions: list[str]
    """One empty label if the data have no actions."""


def read_walk(path: Path, known: Labels | None = None) -> tuple[Walk, Labels]:
    """Read a table. With ``known`` labels, any other gets the number -1."""
    table = read_table(path, ["observation"], OPTIONAL)
    for name in set(OPTIONAL) - table.columns.keys():
        for near in get_close_matches(name, table.header, n=1, cutoff=0.85):
            notify(f"The column '{near}' is not read. If it holds the {name}, name it '{name}'.")
    observations, first = table.columns["observation"], _episode_starts(table)
    if "" in observations:
        raise table.fault(observations.index(""), "observation", "is empty. Give it a label, or remove the row.")
    actions = table.columns.get("action", [])
    if not any(actions):
        actions = [""] * len(observations)
    else:
        for row in np.flatnonzero(~first[1:]).tolist():
            if not actions[row]:
                raise table.fault(row, "action", "is empty, which only the last row of an episode may be.")
    if known and any(known.actions) and not any(actions):
        raise UserError(f"{path} has no actions, but the graph was fitted with a column 'action'.")
    if known and not any(known.actions):
        actions = [""] * len(observations)
    taken = [actions[row] for row in np.flatnonzero(~first[1:])] or actions[:1]  # a last row's action leads nowhere
    labels = known or Labels(_distinct(observations), _distinct(taken))
    return Walk(
        _numbered(observations, labels.observations), _numbered(actions, labels.actions), first.cumsum()
    ), labels


def _episode_starts(table: DataTable) -> np.ndarray:
    """An episode begins where its label changes. An empty cell, as under merged cells, changes nothing."""
    first, last, met, warned = np.arange(len(table.lines)) == 0, None, set(), False
    for row, cell in enumerate(table.columns.get("episode", [])):
        if cell and cell != last:
            if cell in met and not warned:
                notify(
                    f"Episode {cell!r} comes back on line {table.lines[row]}, and counts as a new one. "
                    "If episodes are interleaved, sort the rows by episode."
                )
                warned = True
            first[row], last = True, cell
            met.add(cell)
    return first


def spelling(label: str) -> str:
    """A number is one label with a decimal comma or a point, and a whole one with ".0" or without."""
    return label if as_number(label) is None else label.replace(",", ".").removesuffix(".0")


def _distinct(cells: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(map(spelling, dict.fromkeys(cells))))


def _numbered(cells: Sequence[str], labels: list[str]) -> np.ndarray:
    numbers = {label: number for number, label in enumerate(labels)}
    numbers = {cell: numbers.get(spelling(cell), -1) for cell in set(cells)}
    return np.array([numbers[cell] for cell in cells], dtype=np.int64)
