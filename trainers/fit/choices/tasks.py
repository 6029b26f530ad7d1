"""The task behind a table of states and actions."""

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.fit.data import Task
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.availability import Counts, are_sets, of_two_steps, read_menu
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.two_step import FIRST_STATE
from torchsr.trainers.readers.cells import spelling
from torchsr.trainers.readers.table import Table

ONLY_STATE = "bandit"
MOST_STATES = 300
MOST_ACTIONS = 32  # where a value is bootstrapped, since the learners keep what a state offers as bits
MOST_OPTIONS = 1000  # in trials of one choice
MOST_PAIRS = 10_000  # of a state and an action
MOST_ENTRIES = 1 << 24  # of the table of what each set of options offers


def check_labels(table: Table, states: np.ndarray, actions: np.ndarray) -> None:
    """Refuse labels that are too many to count, before it is known whether the states are sets of options."""
    _check_size(table, len(pd.unique(states)), 1, len(pd.unique(actions)), one_step=True)


def _check_size(table: Table, sets: int, states: int, actions: int, one_step: bool) -> None:
    sizes = {
        "states": (states, MOST_STATES),
        "actions": (actions, MOST_OPTIONS if one_step else MOST_ACTIONS),
        "pairs of a state and an action": (states * actions, MOST_PAIRS),
        "pairs of an action and a state or set of options": (sets * states * actions, MOST_ENTRIES),
    }
    for kind, (size, limit) in sizes.items():
        if size > limit:
            raise UserError(f"{table.name} has {size:,} {kind}, and the limit is {limit:,}.")


def _recordings(offered: np.ndarray, states: list[str], actions: list[str], sets: list[str]) -> Recordings:
    """``offered`` is [layout, state, action]."""
    task = Task(np.where(offered, 0, -1), np.zeros(offered.shape[:2], dtype=bool), np.zeros((0, 0), dtype=np.int64))
    return Recordings(task, None, states, actions, sets=sets)


def _of_offers(
    table: Table, states: np.ndarray, actions: np.ndarray, offers: np.ndarray
) -> tuple[Recordings, np.ndarray, np.ndarray, np.ndarray]:
    state, state_labels = pd.factorize(states, sort=True)
    labels = sorted(set(pd.unique(offers.ravel())) - {""})
    _check_size(table, 1, len(state_labels), len(labels), one_step=True)
    numbers = np.sort(pd.Index(labels).get_indexer(offers.ravel()).reshape(offers.shape))
    layout, sets = pd.MultiIndex.from_arrays(numbers.T).factorize(sort=True)
    _check_size(table, len(sets), len(state_labels), len(labels), one_step=True)
    offered = np.zeros((len(sets), len(state_labels), len(labels)), dtype=bool)
    for option in numbers.T:
        offered[layout[option >= 0], state[option >= 0], option[option >= 0]] = True
    names = [" or ".join(labels[number] for number in dict.fromkeys(own) if number >= 0) for own in sets]
    found = _recordings(offered, state_labels.tolist(), labels, names)
    return found, layout, state, pd.Index(labels).get_indexer(actions)


def task_of(
    table: Table,
    states: np.ndarray,
    actions: np.ndarray,
    offers: np.ndarray | None,
    one_step: bool,
    options: ChoiceOptions,
) -> tuple[Recordings, np.ndarray, np.ndarray, np.ndarray]:
    """Return recordings without subjects, and each choice's layout, state and action as numbers."""
    by_option = options.values == "option"
    if by_option and not one_step:
        raise UserError(f"--values option needs trials of one choice, and {table.name} has longer ones.")
    if offers is not None:
        return _of_offers(table, np.full_like(states, ONLY_STATE) if by_option else states, actions, offers)
    state, state_labels = pd.factorize(states, sort=True)
    action, labels = pd.factorize(actions, sort=True)
    if not one_step:
        _check_size(table, 1, len(state_labels), len(labels), one_step)
    taken = np.bincount(state * len(labels) + action, minlength=len(state_labels) * len(labels))
    counts = Counts(taken.reshape(-1, len(labels)), state_labels.tolist(), labels.tolist())
    if FIRST_STATE in counts.states and not options.actions:
        menu = of_two_steps(counts, counts.states.index(FIRST_STATE))
    else:
        menu = read_menu(table, counts, options.actions and list(map(spelling, options.actions)), one_step, by_option)
    if one_step and options.values is None and are_sets(menu, counts.states):
        by_option = True
        notify(
            f"The states of {table.name} are read as sets of options, so an option has one value in all of them. "
            "--values state gives it a value in each."
        )
    only = np.zeros_like(state)
    if by_option:
        _check_size(table, len(counts.states), 1, len(menu.actions), one_step)
        return _recordings(menu.offered[:, None], [ONLY_STATE], menu.actions, counts.states), state, only, action
    _check_size(table, 1, len(counts.states), len(menu.actions), one_step)
    return _recordings(menu.offered[None], counts.states, menu.actions, []), only, state, action
