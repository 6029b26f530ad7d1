"""Which actions each state offered. A table shows only those that were taken."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.table import Table

FEW_VISITS = 5  # for each action; in so few, one may go untaken by chance
FORCED = r"(?i)forced?|instruct|only"


class Counts(NamedTuple):
    taken: np.ndarray
    """[state, action]: how often."""
    states: list[str]
    actions: list[str]


class Menu(NamedTuple):
    offered: np.ndarray
    """[state, action]"""
    actions: list[str]
    """Those of the counts, and then any that nobody took."""


def _spelled(counts: Counts) -> Menu | None:
    """Return the options if each state lists its own, as AB or plum_vs_pear does."""
    letters = all(len(action) == 1 for action in counts.actions)
    words = [re.findall(r"[^\W_]+", state) for state in counts.states]
    parts = [set(own[0]) if letters and len(own) == 1 else set(own) for own in words]
    known = set(counts.actions)
    filler = set.intersection(*parts) - known
    parts = [own - filler for own in parts]
    if min(map(len, parts)) < 2 or not any(own <= known for own in parts):
        return None
    actions = [*counts.actions, *sorted(set.union(*parts) - known)]
    offered = np.array([[action in own for action in actions] for own in parts])
    return None if counts.taken[~offered[:, : len(known)]].any() else Menu(offered, actions)


def _in_doubt(table: Table, counts: Counts, state: int, offered: np.ndarray) -> UserError:
    action = counts.actions[int((offered & (counts.taken[state] == 0)).argmax())]
    return UserError(
        f"In the state '{counts.states[state]}' of {table.name}, nobody took the action '{action}' in "
        f"{counts.taken[state].sum():,} visit(s). Add --actions all if every action was on offer in every state, or "
        "--actions taken if a state offered only those that were taken in it. If other columns hold the options on "
        "offer, name them with --offers."
    )


def _check_labels(table: Table, actions: list[str]) -> None:
    """An option that nobody ever took may show as a gap among numbered ones."""
    numbered = len(actions) > 2 and all(re.fullmatch(r"\d", action) for action in actions)
    series = [str(number) for number in range(int(min(actions)), int(max(actions)) + 1)] if numbered else actions
    if len(series) == len(actions) + 1 or len(actions) == 1:
        example = ",".join(series) if numbered else f"{actions[0]},OTHER"
        raise UserError(
            f"The only action(s) taken in {table.name} are {', '.join(actions)}. If others were on offer, list them "
            f"all, as in --actions {example}. If not, add --actions taken."
        )


def _of_single_choices(table: Table, counts: Counts, as_sets: bool) -> np.ndarray:
    """Stimuli share their responses. Sets of options are all of one size, or have no option in common."""
    taken = counts.taken > 0
    forced = np.array([re.search(FORCED, state) is not None for state in counts.states]) & (taken.sum(1) == 1)
    if (taken.all(1) | forced).all():
        return taken
    free = taken[~forced]
    sizes = free.sum(1)
    disjoint = np.unique(free, axis=0).sum(0).max() == 1
    if sizes.min() > 1 and (as_sets or disjoint or sizes.min() == sizes.max()):
        return taken
    gaps = ~taken.all(1) & ~forced
    visits = np.where(gaps, counts.taken.sum(1), 0)
    if as_sets or not taken.all(1).any() or visits.max() > FEW_VISITS * len(counts.actions):
        raise _in_doubt(table, counts, int(visits.argmax()), np.ones_like(taken[0]))
    notify(
        f"In {gaps.sum():,} seldom visited state(s) of {table.name}, some action was never taken. It counts as on "
        "offer, as it is in the other states. --actions taken says otherwise."
    )
    return np.asarray(taken | gaps[:, None])


def _of_steps(table: Table, counts: Counts) -> np.ndarray:
    """States may differ in their actions. But if all that are well known have the same, the others are in doubt."""
    taken = counts.taken > 0
    _, kinds = connected_components(taken.astype(float) @ taken.T)
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        offered = taken[own].max(0)
        gaps = (taken[own] != offered).any(1)
        known = counts.taken[own].sum(1) > FEW_VISITS * offered.sum()
        if gaps.any() and known.any() and not gaps[known].any():
            raise _in_doubt(table, counts, int(own[gaps.argmax()]), offered)
    return taken


def of_two_steps(counts: Counts, first: int) -> Menu:
    """A second state in which one option was always taken has the other state's two, if that is one of them."""
    offered = counts.taken > 0
    second = np.arange(len(offered)) != first
    shared = offered[second].any(0)
    if shared.sum() == 2:
        offered[second] = shared
    return Menu(offered, counts.actions)


def read_menu(table: Table, counts: Counts, given: list[str] | None, one_step: bool, as_sets: bool) -> Menu:
    """``given`` is the list of ``--actions``, and ``as_sets`` says that ``--values option`` was asked for."""
    if given == ["taken"]:
        return Menu(counts.taken > 0, counts.actions)
    if given:
        actions = counts.actions if given == ["all"] else list(dict.fromkeys([*counts.actions, *given]))
        return Menu(np.ones((len(counts.states), len(actions)), dtype=bool), actions)
    if not one_step:
        return Menu(_of_steps(table, counts), counts.actions)
    if menu := _spelled(counts):
        return menu
    _check_labels(table, counts.actions)
    return Menu(_of_single_choices(table, counts, as_sets), counts.actions)


def are_sets(menu: Menu, states: list[str]) -> bool:
    """Return whether the states of one-step trials are sets of options, as AB and AC are, and not stimuli."""
    overlap = menu.offered.sum() > len(menu.actions) > 2
    spelled = all(menu.actions[action] in states[state] for state, action in np.argwhere(menu.offered))
    return bool(overlap and (spelled or not menu.offered.all(1).any()))
