"""What each row of a table of choices paid."""

import re

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import as_number
from torchsr.trainers.readers.missing import REMOTE
from torchsr.trainers.readers.names import column_flags
from torchsr.trainers.readers.table import Own, Table

LOSS = r"(loss|losses|lose|lost|penalty|penalties|punishment|punish|fine|cost)([ _.-]?(amount|points|value))?"
RARE = 0.05  # of the rows
MANY = 0.1


def loss_columns(names: list[Own]) -> list[Own]:
    return [name for name in names if re.fullmatch(LOSS, name)]


def net_of(table: Table, gain: str, loss: Own) -> str:
    """Return how ``--column`` combines a gain with a loss, which may be written with its sign or without."""
    signed = any(cell.startswith(("-", "−")) for cell in table.numbered(loss)[1])
    return f"{gain}+{loss}" if signed else f"{gain}-{loss}"


def _refuse_rare_codes(table: Table, key: str, values: np.ndarray) -> None:
    """Among rewards of 0 and 1, a rare −1 or 9 may be a code. So may a rare number far beyond all others."""
    kept = table.account.kept & ~np.isnan(values)
    distinct, counts = np.unique(values[kept], return_counts=True)
    if len(distinct) < 3:
        return
    for end in (0, len(distinct) - 1):
        code = distinct[end]
        others = np.delete(distinct, end)
        among_binary = others.tolist() in ([0, 1], [-1, 1]) and (code < 0 or code > 5)
        if counts[end] < RARE * counts.sum() and (among_binary or abs(code) / REMOTE >= np.abs(others).max()):
            table.refuse_code(key, f"{code:.15g}", kept & (values == code), "is rare and unlike its other values")


def read_rewards(table: Table, named: bool) -> np.ndarray:
    """Return NaN where a reward is missing. ``named`` says that ``--column`` has given the reward."""
    losses = [name for name in loss_columns(table.unread()) if any(map(as_number, table.numbered(name)[1]))]
    if losses and not named:
        raise UserError(
            f"{table.name} has the column '{losses[0]}' beside 'reward'. To count both, add "
            f"{column_flags({'reward': net_of(table, 'reward', losses[0])})}. If 'reward' is the whole outcome, add "
            f"{column_flags({'reward': 'reward'})}."
        )
    terms = table.terms("reward")
    if len(terms) == 1:
        key = "reward" if table.title("reward") in table.header else terms[0][0]
        rewards = table.numbers(key)
        _refuse_rare_codes(table, key, rewards)
        return np.asarray(terms[0][1] * rewards)
    columns = np.array([sign * table.numbers(name) for name, sign in terms])
    for (name, _), column in zip(terms, columns, strict=True):
        if re.fullmatch(LOSS, name) and (column > 0).any() and not (column < 0).any():
            raise UserError(
                f"--column reward={table.title('reward')} would make each '{name}' a gain. "
                f"Write {column_flags({'reward': net_of(table, terms[0][0], name)})}."
            )
    blank = np.isnan(columns)
    means_zero = blank & ~(columns == 0).any(1, keepdims=True) & ~blank.all(0)  # such a column never writes 0
    means_zero &= [(table.cells(name) == "").to_numpy(dtype=bool) | (not table.reading.missing) for name, _ in terms]
    return np.asarray(np.where(means_zero, 0, columns).sum(0))


def unknown_outcomes(table: Table, rewards: np.ndarray, lasts: np.ndarray, meaning: str | None) -> np.ndarray:
    """Return those of the trials' last rows whose outcome is unknown. Before a last row, a missing reward is none."""
    unknown = lasts[np.isnan(rewards[lasts])]
    paid = np.unique(rewards[~np.isnan(rewards) & (rewards != 0)])
    marks_only = len(paid) == 1 and not (rewards[lasts] == 0).any()
    remarks = table.account.remarks
    if earlier := int(np.isnan(rewards[table.account.kept]).sum()) - len(unknown):
        remarks.append(f"{earlier:,} row(s) before the end of a trial have no reward, which is read as 0.")
    if not len(unknown):
        if meaning:
            notify("--missing-reward has no effect: every trial that has its responses ends with a reward.")
        return unknown
    if meaning == "zero":
        remarks.append(f"{len(unknown):,} trial(s) end with no reward, which is read as 0.")
        return unknown[:0]
    if meaning is None and marks_only:
        remarks.append(
            f"{len(unknown):,} trial(s) end with no reward, which is read as 0, since the table never writes 0; "
            "--missing-reward skip leaves them out."
        )
        return unknown[:0]
    if meaning is None and len(unknown) > MANY * len(lasts) and not (rewards[lasts] == 0).any():
        raise table.fault(
            unknown[0],
            "reward",
            f"has no value, as in {len(unknown):,} trials with a response, and is never 0. Add --missing-reward zero "
            "if nothing was paid there, or --missing-reward skip to leave those trials out.",
        )
    return unknown
