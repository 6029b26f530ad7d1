"""The order in which a table's observations were made, and where its episodes begin."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.numbers import parse
from torchsr.trainers.readers.table import Own, Table

COUNTER = r"(step|trial|frame|sample|t|time|timestep)[ _.-]?(n|nr|no|num|number|idx|index)?"
FEWEST_ROWS = 10  # that show a table's order
SHORT = 1.5  # rows of one episode in a run, on average, where several take turns


def episode_starts(episodes: np.ndarray) -> np.ndarray:
    return np.asarray(np.diff(episodes, prepend=-1) != 0)


def _episodes(table: Table, rows: np.ndarray, groups: Sequence[np.ndarray], order: str | None) -> np.ndarray:
    """Number each row's episode. Labels that come back begin a new one, unless several take turns row by row."""
    labels = np.zeros(len(rows), dtype=np.int64)
    for own in groups:
        numbers, distinct = pd.factorize(own[rows])
        labels = pd.factorize(labels * len(distinct) + numbers)[0]
    starts = episode_starts(labels)
    back = rows[starts][pd.Series(labels[starts]).duplicated().to_numpy()]
    if len(back) >= FEWEST_ROWS and SHORT * starts.sum() > len(rows) / 2 and order != "table":
        if SHORT * starts.sum() > len(rows) or order == "numbers":
            notify(f"The episodes of {table.name} take turns, so each one's rows are gathered.")
            return labels
        raise UserError(
            f"The episodes of {table.name} keep coming back, first on {table.account.where(back[0])}. Add --order "
            "numbers to gather each one's rows, or --order table if each return is a new episode."
        )
    if len(back):
        notify(f"An episode's label comes back on {table.account.where(back[0])}, and begins a new episode.")
    return starts.cumsum()


def _by_counter(
    table: Table, name: Own, rows: np.ndarray, episodes: np.ndarray, order: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the rows in order, and their episodes, if a column numbers each episode's rows."""
    cells = table.frame[table.header.index(name)].iloc[rows].str.strip()
    numbers = parse(cells, ".")
    if np.isnan(numbers).any() or (numbers % 1).any():
        return None
    within = np.diff(episodes) == 0
    steps = np.diff(numbers)
    if (steps[within] > 0).all():
        return rows, episodes
    back = within & (steps < 0)
    if pd.DataFrame({0: episodes, 1: numbers}).duplicated().any():
        restarts = back & (numbers[1:] == numbers.min())
        if "step" not in name or not (restarts | (steps == 1))[within].all():
            return None
        notify(f"A new episode begins wherever the column '{name}' starts again. --order table says otherwise.")
        return rows, np.append(True, restarts | ~within).cumsum()
    texts = cells.to_numpy(dtype=object)
    if order != "numbers" and not (texts[:-1] <= texts[1:])[within].all():
        raise table.fault(
            int(rows[back.argmax() + 1]),
            name,
            "goes back. If the rows are in the order in which they happened, add --order table. To sort each "
            "episode by this column, add --order numbers.",
        )
    notify(f"The rows of {table.name} are sorted by the column '{name}'. --order table says otherwise.")
    by_number = np.lexsort((numbers, episodes))
    return rows[by_number], episodes[by_number]


def in_order(table: Table, groups: Sequence[np.ndarray], order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the filled rows in the order in which they happened, and each one's episode."""
    rows = np.flatnonzero(table.filled)
    episodes = _episodes(table, rows, groups, order)
    gathered = episodes.argsort(kind="stable")
    rows = rows[gathered]
    episodes = episodes[gathered]
    if order != "table" and len(rows) >= FEWEST_ROWS:
        for name in table.unread():
            if re.fullmatch(COUNTER, name) and (found := _by_counter(table, name, rows, episodes, order)) is not None:
                return found
    return rows, episodes
