"""A table of states, actions and rewards, as choices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices import steps
from torchsr.trainers.fit.choices.layouts import TWO_STEP, Layout
from torchsr.trainers.fit.choices.offers import read_offers
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.owners import Owners
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.response_codes import check_responses, check_shared
from torchsr.trainers.fit.choices.rewards import read_rewards, unknown_outcomes
from torchsr.trainers.fit.choices.tasks import ONLY_STATE, check_labels, task_of
from torchsr.trainers.fit.choices.trials import Trials, changes
from torchsr.trainers.fit.choices.two_step import FIRST_STATE, second_states
from torchsr.trainers.readers import twins
from torchsr.trainers.readers.cells import flag, names_of, spelling
from torchsr.trainers.readers.table import Table

LONGEST_LOST = 10  # rows of a trial that is left out whole if one of them lacks a value
MISSED = "with a missed response"
INCOMPLETE = "in a trial that lacks a value"


class Stage(NamedTuple):
    """One choice of each row."""

    key: str
    states: np.ndarray
    actions: np.ndarray


def _responses(table: Table, key: str) -> np.ndarray:
    actions = twins.unified(table, "actions", table.labels(key), twins.if_words)
    table.account.leave_out(actions == "", MISSED)
    return actions


def _states(table: Table, key: str) -> np.ndarray:
    if key not in table:
        return np.full(len(table), ONLY_STATE, dtype=object)
    return twins.unified(table, "states", table.labels(key), twins.if_slip)


def _check_any(table: Table) -> None:
    if not table.account.kept.any():
        raise UserError(f"{table.name} holds no valid choice. {table.account.text()}")


def _stages(
    table: Table, trials: Trials, layout: Layout, options: ChoiceOptions
) -> tuple[list[Stage], np.ndarray | None]:
    """Return a row's choices, and with ``--offers`` its options."""
    if layout == TWO_STEP:
        one = _responses(table, "choice1")
        other = _responses(table, "choice2")
        _check_any(table)
        if "state2" in table:
            second = _states(table, "state2")
        else:
            second = second_states(table, trials, one, other, options.pair)
        start = np.full(len(table), FIRST_STATE, dtype=object)
        return [Stage("choice1", start, one), Stage("choice2", second, other)], None
    actions = _responses(table, "action")
    offers = None
    if options.offers:
        actions, offers = read_offers(table, options, actions)
    return [Stage("action", _states(table, "state"), actions)], offers


def _leave_out_incomplete(
    table: Table, rows: np.ndarray, begins: np.ndarray, states: np.ndarray, rewards: np.ndarray, meaning: str | None
) -> None:
    """A short trial that lacks a value is left out whole. A long one, such as a whole session, loses only that row."""
    account = table.account
    trial = begins.cumsum() - 1
    short = (np.bincount(trial) <= LONGEST_LOST)[trial]
    if not begins.all():  # a row of no known trial may be part of either beside it
        filled = np.flatnonzero(table.filled)
        beside = np.convolve(~np.isin(filled, rows), [1, 1, 1])[1:-1] > 0
        account.leave_out(np.intersect1d(filled[beside], rows[short]), INCOMPLETE)

    def leave_out(lacking: np.ndarray, reason: str) -> None:
        account.leave_out(lacking, reason)
        damaged = np.bincount(trial, ~account.kept[rows]) > 0
        account.leave_out(rows[damaged[trial] & short], INCOMPLETE)

    leave_out(states == "", "with no state")
    lasts = rows[np.append(begins[1:], True)]
    leave_out(unknown_outcomes(table, rewards, lasts[account.kept[lasts]], meaning), "with no reward")


def _check_listed(table: Table, stage: Stage, listed: list[str]) -> None:
    unlisted = table.account.kept & ~pd.Series(stage.actions).isin(listed).to_numpy()
    if unlisted.any():
        response = stage.actions[unlisted.argmax()]
        advice = f"Add it to the list, or if it is a code for no response, add {flag('--missing', response)}."
        raise table.fault(int(unlisted.argmax()), stage.key, f"has {response!r}, which --actions lacks. {advice}")


def _trial_labels(table: Table, owners: Owners, firsts: np.ndarray) -> dict[str, list[str]]:
    """Return each subject's, given the first row of each trial. Without a column of them, they count from 1."""
    by_subject = np.split(firsts, np.flatnonzero(changes(owners.subjects[firsts]))[1:])
    if "trial" in table:
        return {owners.subjects[own[0]]: owners.trials[own].tolist() for own in by_subject}
    return {owners.subjects[own[0]]: [str(number + 1) for number in range(len(own))] for own in by_subject}


def _recordings(
    table: Table,
    owners: Owners,
    rows: np.ndarray,
    begins: np.ndarray,
    stages: list[Stage],
    offers: np.ndarray | None,
    rewards: np.ndarray,
    options: ChoiceOptions,
) -> Recordings:
    """Make a choice of each stage of each row. Only then drop those left out, whose states others may have led to."""
    labels = _trial_labels(table, owners, rows[begins])
    firsts = np.cumsum([0, *map(len, labels.values())])
    trial = (begins.cumsum() - 1).repeat(len(stages))
    states = np.column_stack([stage.states[rows] for stage in stages]).ravel()
    actions = np.column_stack([stage.actions[rows] for stage in stages]).ravel()
    paid = np.zeros((len(rows), len(stages)))
    paid[:, -1] = np.nan_to_num(rewards[rows])
    rows = rows.repeat(len(stages))
    kept = table.account.kept[rows]
    ends = np.append(changes(trial)[1:], True)

    found, layout, state, action = task_of(
        table, states[kept], actions[kept], None if offers is None else offers[rows[kept]], ends[kept].all(), options
    )
    after = np.full(len(rows), -1)
    if not ends[kept].all():
        after[~ends] = pd.Index(found.states).get_indexer(states[1:][~ends[:-1]])
    first = changes(trial) | ~np.roll(kept, 1)
    subject = firsts.searchsorted(trial, "right") - 1
    rest = [trial - firsts[subject], rows, paid.ravel(), after < 0, first]
    choices = np.column_stack([state, action, after[kept], layout, *(column[kept] for column in rest)])
    found.trials = labels
    found.left_out["missing"] = int((table.filled & ~table.account.kept).sum())
    by_subject = np.split(choices, trial[kept].searchsorted(firsts[1:-1]))
    return found.add(dict(zip(labels, by_subject, strict=True)), table.name, table.account)


def read_decisions(table: Table, owners: Owners, layout: Layout, options: ChoiceOptions) -> Recordings:
    """A choice leads to the state of its trial's next one."""
    by_row = layout == TWO_STEP or bool(options.offers) or options.trials == "row"
    clock = "step" if "step" in table and layout != TWO_STEP else None
    trials = Trials(table, owners, clock, options.order, by_row or "state" not in table)
    copies = steps.leave_out_copies(table, trials.rows, trials.begins)
    rows = trials.rows[~copies]
    begins = trials.begins[~copies]
    stages, offers = _stages(table, trials, layout, options)
    _check_any(table)
    rewards = read_rewards(table, "reward" in names_of(options.columns))
    if by_row:
        begins[:] = True
    elif options.trials is None:
        begins = steps.trial_begins(table, rows, begins, stages[0].states, stages[0].actions, rewards)
    if "trial" not in table and begins.all():
        notify(f"{table.name} has no column 'trial', so each row is one.")
    _leave_out_incomplete(table, rows, begins, stages[-1].states, rewards, options.missing_reward)
    _check_any(table)
    trial = begins.cumsum() - 1
    outcomes = np.zeros(len(table))
    outcomes[rows] = np.bincount(trial, np.nan_to_num(rewards[rows]))[trial]
    for stage in stages:
        check_labels(table, stage.states[table.account.kept], stage.actions[table.account.kept])
        if options.actions and len(options.actions) > 1:
            _check_listed(table, stage, list(map(spelling, options.actions)))
        elif offers is None:
            check_responses(table, stage.key, stage.states, stage.actions, outcomes)
    if layout != TWO_STEP and "state" not in table and not (options.offers or options.actions):
        check_shared(table, "action", owners.subjects, stages[0].actions)
    return _recordings(table, owners, rows, begins, stages, offers, rewards, options)
