"""A table of states, actions and rewards, as choices."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.fit.data import Task
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.layouts import TWO_STEP, Layout, unread_columns
from torchsr.trainers.fit.choices.offers import are_sets, read_offers
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.trials import Trial, Trials
from torchsr.trainers.fit.choices.two_step import FIRST_STATE, second_states
from torchsr.trainers.readers.table import Table

MOST_STATES, MOST_ACTIONS = 300, 32
ONLY_STATE = "bandit"
RARE = 0.2  # of an even share among the actions
_CODE = (
    r"0|-\d+|-?99+|[-?.]|na|n/a|nan|null|none|no[ _-]?resp(onse)?|miss(ed|ing)?|time[ _-]?out|omi(t|tted|ssion)|late"
)


class Stage(NamedTuple):
    """One choice of each row."""

    key: str
    states: np.ndarray
    actions: np.ndarray


def _point_out_rare(table: Table, key: str, states: np.ndarray, actions: np.ndarray) -> None:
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
            table.suspect(key, str(label), count, f"{'is rare, and ' * bool(doubtful)}counts as one more option")


def _point_out_doubles(table: Table, trials: list[Trial], reading: str) -> None:
    longer = [trial for trial in trials if len(trial.rows) > 1]
    if longer and len(longer) < 0.1 * len(trials):
        notify(
            f"warning: most trials of {table.name} have one row, but {len(longer):,} have more, first on "
            f"{table.account.where(longer[0].rows[1])}. Those rows are read as {reading}. Are they copies?"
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


def _stages(table: Table, layout: Layout, options: ChoiceOptions) -> tuple[list[Stage], np.ndarray | None]:
    """Return a row's choices, and with ``--offers`` its options."""
    if layout == TWO_STEP:
        one, other = table.labels("choice1"), table.labels("choice2")
        table.account.leave_out((one == "") | (other == ""), "with a missed response")
        start = np.full(len(table), FIRST_STATE, dtype=object)
        return [Stage("choice1", start, one), Stage("choice2", second_states(table, other), other)], None
    states = table.labels("state") if "state" in table else np.full(len(table), ONLY_STATE, dtype=object)
    if "state" not in table and table.title("state") == "state" and not options.offers:
        notify(f"{table.name} has no column 'state', so it is a bandit of one state.{unread_columns(table)}")
    actions, offers = table.labels("action"), None
    if options.offers:
        actions, offers = read_offers(table, options.offers, actions)
    return [Stage("action", states, actions)], offers


def _leave_out_incomplete(
    table: Table, trials: list[Trial], stages: list[Stage], rewards: np.ndarray, meaning: str | None
) -> None:
    """A trial that lacks a value is left out whole, since what its other choices led to is not known."""
    account, lengths, trial_of = table.account, [len(trial.rows) for trial in trials], np.full(len(table), -1)
    if trials:
        trial_of[np.concatenate([trial.rows for trial in trials])] = np.repeat(np.arange(len(trials)), lengths)

    def leave_out(rows: np.ndarray, reason: str) -> None:
        account.leave_out(rows, reason)
        account.leave_out(np.isin(trial_of, trial_of[~account.kept]), "in a trial that lacks a value")

    if max(lengths, default=0) > 1:  # a row of no known trial may be part of either beside it
        rows = np.flatnonzero(table.filled)
        beside = np.convolve(trial_of[rows] < 0, [1, 1, 1])[1:-1] > 0
        account.leave_out(rows[beside], "in a trial that lacks a value")
    account.leave_out(stages[-1].actions == "", "with a missed response")
    leave_out(stages[-1].states == "", "with no state")
    lasts = np.array([trial.rows[-1] for trial in trials], dtype=int)
    leave_out(_without_reward(table, rewards, lasts[account.kept[lasts]], meaning), "with no reward")


def _by_option(table: Table, states: np.ndarray, actions: np.ndarray, one_step: bool, wanted: str | None) -> bool:
    """Return whether the states only say which options are on offer."""
    if wanted == "option" and not one_step:
        raise UserError(f"--values option needs trials of one choice, and {table.name} has longer ones.")
    if wanted or not one_step:
        return wanted == "option"
    offered: dict[str, set[str]] = {}
    for state, action in set(zip(states, actions, strict=True)):
        offered.setdefault(state, set()).add(action)
    if shared := are_sets(offered):
        notify(
            f"The states of {table.name} are read as sets of options, so an option has one value in all of them. "
            "--values state gives it a value in each."
        )
    return shared


def _task(
    table: Table, sets: np.ndarray | None, states: np.ndarray, actions: np.ndarray, offers: np.ndarray | None
) -> tuple[Recordings, list[np.ndarray]]:
    """Return recordings without subjects, and each choice's layout, state and action as numbers."""
    offers = actions[:, None] if offers is None else offers
    layout, layouts = (np.zeros(len(states), int), np.array([])) if sets is None else pd.factorize(sets, sort=True)
    (state, state_labels), labels = pd.factorize(states, sort=True), sorted(set(offers.flat) - {""})
    if len(state_labels) > MOST_STATES or len(labels) > MOST_ACTIONS:
        raise UserError(
            f"{table.name} has {len(state_labels)} states and {len(labels)} actions; "
            f"the limits are {MOST_STATES} and {MOST_ACTIONS}."
        )
    moves, numbers = np.full((len(layouts) or 1, len(state_labels), len(labels)), -1), pd.Index(labels).get_indexer
    for option in map(numbers, offers.T):
        moves[layout[option >= 0], state[option >= 0], option[option >= 0]] = 0
    task = Task(moves, np.zeros(moves.shape[:2], dtype=bool), np.zeros((0, 0), dtype=np.int64))
    return Recordings(task, None, state_labels.tolist(), labels, sets=layouts.tolist()), [
        layout,
        state,
        numbers(actions),
    ]


def read_decisions(table: Table, layout: Layout, options: ChoiceOptions) -> Recordings:
    """A choice leads to the state of its trial's next one. A state offers the actions that anyone took in it."""
    trials, account = list(Trials(table, "step" if "step" in table and layout != TWO_STEP else None)), table.account
    (stages, offers), rewards = _stages(table, layout, options), table.numbers("reward")
    table.point_out_twins("subjects", [trial.subject for trial in trials])
    table.point_out_twins("states", stages[-1].states)
    for stage in stages:
        table.point_out_twins("actions", stage.actions)
    if layout == TWO_STEP or offers is not None:
        _point_out_doubles(table, trials, "a trial each")
        trials = [Trial(subject, label, row) for subject, label, rows in trials for row in rows[:, None]]
    _leave_out_incomplete(table, trials, stages, rewards, options.missing_reward)
    if not (kept := account.kept).any():
        raise UserError(f"{table.name} holds no valid choice. {account.text()}")
    for stage in stages if offers is None else ():
        _point_out_rare(table, stage.key, stage.states[kept], stage.actions[kept])

    rows, lengths = np.concatenate([trial.rows for trial in trials]), [len(trial.rows) for trial in trials]
    trial, rows = np.repeat(np.arange(len(trials)), lengths)[kept[rows]].repeat(len(stages)), rows[kept[rows]]
    states, actions = (np.column_stack(column)[rows].ravel() for column in list(zip(*stages, strict=True))[1:])
    first, ends = np.diff(trial, prepend=-1) != 0, np.diff(trial, append=-1) != 0
    sets = None if offers is None else np.array([" or ".join(sorted(set(own) - {""})) for own in offers[rows]], object)
    if _by_option(table, states, actions, bool(ends.all()), options.values or ("state" if options.offers else None)):
        sets, states = states if sets is None else sets, np.full(len(rows), ONLY_STATE, dtype=object)
    found, (layouts, state, action) = _task(table, sets, states, actions, None if offers is None else offers[rows])
    if len(found.states) == 1:
        _point_out_doubles(table, trials, "the steps of one trial")

    numbers, paid = np.array([found.number(*own[:2]) for own in trials]), np.zeros((len(rows), len(stages)))
    paid[:, -1], after = np.nan_to_num(rewards[rows]), np.where(ends, -1, np.roll(state, -1))
    choices = np.column_stack(
        [state, action, after, layouts, numbers[trial], rows.repeat(len(stages)), paid.ravel(), ends, first]
    )
    boundaries = np.cumsum([len(labels) for labels in found.trials.values()])[:-1]  # a subject's trials come together
    found.left_out["missing"] = int((table.filled & ~kept).sum())
    return found.add(
        dict(zip(found.trials, np.split(choices, trial.searchsorted(boundaries)), strict=True)), table.name, account
    )
