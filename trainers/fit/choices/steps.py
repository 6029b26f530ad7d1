"""Whether a table's rows are trials of one choice, or the steps of longer ones."""

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.table import Table

FEW = 0.1  # of the trials
LONG = 20  # rows in a trial, on average
FEWEST_PAID = 4  # rows after which a start can be told
LEAST_INFORMATION = 0.03  # nats a row, which an action gives about the next state
SURE = 15.0  # nats in all
FLAGS = "Add --trials row if each row is a trial, or --trials whole if they are the steps of one."


def leave_out_copies(table: Table, rows: np.ndarray, begins: np.ndarray) -> np.ndarray:
    """Where nearly every trial has one row, a second that is the same in every cell is a copy. Return which are."""
    copies = np.zeros(len(rows), dtype=bool)
    later = np.flatnonzero(~begins)
    if "trial" in table and 0 < len(later) < FEW * len(rows):
        cells = table.frame.iloc[rows[later]].to_numpy()
        cells_before = table.frame.iloc[rows[later - 1]].to_numpy()
        copies[later] = (cells == cells_before).all(1)
        table.account.leave_out(rows[copies], "copied from the row before")
    return copies


def _surprise(given: np.ndarray, outcome: np.ndarray) -> float:
    """Return the nats that it takes to tell each row's outcome, from the counts in the rows with the same ``given``."""
    pairs = np.unique(given * (outcome.max() + 1) + outcome, return_counts=True)[1]
    totals = np.unique(given, return_counts=True)[1]
    return float(totals @ np.log(totals) - pairs @ np.log(pairs))


def _information(state: np.ndarray, action: np.ndarray, after: np.ndarray) -> tuple[float, float]:
    """Return what the actions say about the next states beyond chance, and what is left untold, in nats."""
    order = state.argsort(kind="stable")
    mixed = np.empty_like(action)
    mixed[order] = action[np.lexsort((np.random.default_rng(0).random(len(state)), state))]
    untold = _surprise(state * (action.max() + 1) + action, after)
    return _surprise(state * (action.max() + 1) + mixed, after) - untold, untold


def _at_starts(state: np.ndarray, paid: np.ndarray, begins: np.ndarray) -> np.ndarray | None:
    """Return the rows in states that follow every reward and never pay, as a trial's first state does."""
    after_reward = np.roll(paid, 1) & ~begins
    starts = np.isin(state, state[after_reward])
    return starts if after_reward.sum() >= FEWEST_PAID and not paid[starts].any() else None


def trial_begins(
    table: Table, rows: np.ndarray, begins: np.ndarray, states: np.ndarray, actions: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """Return which of the ``rows`` begin a trial. ``begins`` is what the sessions, trials and steps say of that."""
    each_row = np.ones(len(rows), dtype=bool)
    lengths = np.diff(np.flatnonzero(begins), append=len(rows))
    if begins.all():
        return begins
    if "step" in table and ("trial" in table or lengths.mean() < LONG):
        return begins
    state, distinct = pd.factorize(states[rows])
    if len(set(distinct) - {""}) < 2:
        return each_row
    answered = actions[rows] != ""
    if "trial" in table and (lengths > 1).mean() < FEW:
        if not answered[:-1][~begins[1:]].any():  # a trial that was missed, and given again
            return each_row
        where = table.account.where(rows[begins.argmin()])
        raise UserError(f"Most trials of {table.name} have one row, but some have more, first on {where}. {FLAGS}")
    paid = np.nan_to_num(rewards[rows]) != 0
    if "trial" in table and (lengths.mean() < LONG or not paid[:-1][~begins[1:]].any()):
        return begins

    moves = np.flatnonzero(~begins[1:] & answered[:-1])
    if not len(moves):
        return each_row
    told, untold = _information(state[moves], pd.factorize(actions[rows[moves]])[0], state[moves + 1])
    leads_on = told > max(SURE, LEAST_INFORMATION * len(moves))
    if "trial" in table:
        if leads_on or told > untold:
            return begins
        raise UserError(f"The trials of {table.name} have many rows, but no action seems to lead to a state. {FLAGS}")
    starts = _at_starts(state, paid, begins)
    if starts is not None:
        if not _surprise(state[moves], state[moves + 1]):
            raise UserError(f"{table.name} has no column 'trial', and its states come in a fixed order. {FLAGS}")
        lengths = np.diff(np.flatnonzero(starts | begins), append=len(rows))
        if np.bincount(lengths).max() < (1 - FEW) * len(lengths):
            raise UserError(
                f"{table.name} has no column 'trial', and after a reward it begins again in the state "
                f"'{distinct[state[starts.argmax()]]}'. Add a column 'trial' that says where. Or add --trials row if "
                "each row is a trial, or --trials whole if a session's rows are the steps of one."
            )
        names = ", ".join(distinct[np.unique(state[starts])][:5])
        notify(f"{table.name} has no column 'trial', so one begins in each state that follows a reward: {names}.")
        return starts | begins
    if leads_on and untold < FEW * told:
        notify(
            f"{table.name} has no column 'trial', and each action leads to the next row's state, so a session is one."
        )
        return begins
    if leads_on:
        raise UserError(
            f"{table.name} has no column 'trial', and an action seems to sway the next row's state. {FLAGS}"
        )
    return each_row
