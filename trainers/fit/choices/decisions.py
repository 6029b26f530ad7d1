"""A table of states, actions and rewards, as choices."""

import re

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.fit.data import Task
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.layouts import unread_columns
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.trials import Trial, Trials
from torchsr.trainers.readers.table import Table

MOST_STATES, MOST_ACTIONS = 300, 32
ONLY_STATE = "bandit"
RARE = 0.2  # of an even share among the actions
_CODE = (
    r"0|-\d+|-?99+|[-?.]|na|n/a|nan|null|none|no[ _-]?resp(onse)?|miss(ed|ing)?|time[ _-]?out|omi(t|tted|ssion)|late"
)


def _point_out_rare(table: Table, states: np.ndarray, actions: np.ndarray) -> None:
    """A code for no response would be one more option, for every subject."""
    counts = pd.crosstab(states, actions)
    for label, own in counts.items():
        among = counts[own > 0].sum()  # each action's count in the states that offer this one
        options, count = int((among > 0).sum()), int(own.sum())
        share, coded = count / among.sum() * options, re.fullmatch(_CODE, str(label).lower()) is not None
        if options == 1:  # it has a state to itself, which may be the same code
            doubtful = coded and count < RARE * len(actions)
        else:
            rarest = coded and share < 0.75 and count == among[among > 0].min()
            doubtful = options > 2 and (share < RARE or rarest)
        if doubtful or re.fullmatch(r"-?99+", str(label)):
            table.suspect("action", str(label), count, f"{'is rare, and ' * bool(doubtful)}counts as one more option")


def _point_out_doubles(table: Table, trials: list[Trial]) -> None:
    longer = [trial for trial in trials if len(trial.rows) > 1]
    if longer and len(longer) < 0.1 * len(trials):
        notify(
            f"warning: most trials of {table.name} have one row, but {len(longer):,} have more, first on "
            f"{table.account.where(longer[0].rows[1])}. Those rows are read as the steps of one trial. Are they copies?"
        )


def _without_reward(table: Table, rewards: np.ndarray, lasts: np.ndarray, meaning: str | None) -> np.ndarray:
    """Return the rows whose outcome is unknown. Before a trial's last row, a missing reward is none."""
    unknown = lasts[np.isnan(rewards[lasts])]
    marks_only = len(set(rewards[~np.isnan(rewards)].tolist()) - {0}) == 1 and not (rewards[lasts] == 0).any()
    remarks = table.account.remarks
    if earlier := int(np.isnan(rewards[table.account.kept]).sum()) - len(unknown):
        remarks.append(f"{earlier:,} row(s) before the end of a trial have no reward, which is read as 0.")
    if not len(unknown):
        if meaning:
            notify("--missing-reward has no effect: every trial that has its responses ends with a reward.")
        return unknown
    if meaning == "zero" or (meaning is None and marks_only):
        why = ", since the table never writes 0; --missing-reward skip leaves them out" * (meaning is None)
        remarks.append(f"{len(unknown):,} trial(s) end with no reward, which is read as 0{why}.")
        return unknown[:0]
    remarks += ["If a missing reward means that nothing was paid, add --missing-reward zero."] * (meaning is None)
    return unknown


def read_decisions(table: Table, missing_reward: str | None = None) -> Recordings:
    """A row is a choice, and leads to the next row's state. A state offers the actions that anyone took in it.

    A trial that lacks a value is left out whole, since what its other choices led to is not known.
    """
    trials, account = list(Trials(table, "step" if "step" in table else None)), table.account
    actions, rewards = table.labels("action"), table.numbers("reward")
    states = table.labels("state") if "state" in table else np.full(len(table), ONLY_STATE, dtype=object)
    if "state" not in table and table.title("state") == "state":
        notify(f"{table.name} has no column 'state', so it is a bandit of one state.{unread_columns(table)}")
    for kind, met in (("subjects", [trial.subject for trial in trials]), ("states", states), ("actions", actions)):
        table.point_out_twins(kind, met)

    def leave_out(rows: np.ndarray, reason: str) -> None:
        account.leave_out(rows, reason)
        account.leave_out(np.isin(trial_of, trial_of[~account.kept]), "in a trial that lacks a value")

    trial_of = np.full(len(table), -1)
    for number, trial in enumerate(trials):
        trial_of[trial.rows] = number
    if any(len(trial.rows) > 1 for trial in trials):  # a row of no known trial may be part of either beside it
        rows = np.flatnonzero(table.filled)
        beside = np.convolve(trial_of[rows] < 0, [1, 1, 1])[1:-1] > 0
        account.leave_out(rows[beside], "in a trial that lacks a value")
    account.leave_out(actions == "", "with a missed response")
    leave_out(states == "", "with no state")
    kept = account.kept
    lasts = np.array([trial.rows[-1] for trial in trials if kept[trial.rows[-1]]], dtype=int)
    leave_out(_without_reward(table, rewards, lasts, missing_reward), "with no reward")
    kept, rewards = account.kept, np.nan_to_num(rewards)

    labels = [sorted(set(cells[kept])) for cells in (states, actions)]
    if len(labels[0]) > MOST_STATES or len(labels[1]) > MOST_ACTIONS:
        raise UserError(
            f"{table.name} has {len(labels[0])} states and {len(labels[1])} actions; "
            f"the limits are {MOST_STATES} and {MOST_ACTIONS}."
        )
    if len(labels[0]) == 1:
        _point_out_doubles(table, trials)
    if kept.any():
        _point_out_rare(table, states[kept], actions[kept])
    task = Task(
        np.full((1, *map(len, labels)), -1), np.zeros((1, len(labels[0])), dtype=bool), np.zeros((0, 0), dtype=np.int64)
    )
    found, choices = Recordings(task, None, labels[0], labels[1]), dict[str, list[tuple[float, ...]]]()
    state_of, action_of = ({label: number for number, label in enumerate(own)} for own in labels)
    for trial in trials:
        own, number, rows = choices.setdefault(trial.subject, []), found.number(*trial[:2]), trial.rows.tolist()
        if not kept[rows[0]]:
            continue
        for row, after in zip(rows, [*(state_of[states[row]] for row in rows[1:]), -1], strict=True):
            state, action = state_of[states[row]], action_of[actions[row]]
            task.moves[0, state, action] = 0
            own.append((state, action, after, 0, number, row, rewards[row], after < 0, row == rows[0]))
    found.left_out["missing"] = int((table.filled & ~kept).sum())
    return found.add(choices, table.name, account)
