"""One agent's history, and the graph and plan that are worked out from it. These run on the host."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel, routine

BEGINS = -1  # in place of the action that led to an observation
UNTRIED = 0.1  # the prior count of outcomes that a move has not had yet
FLOOR = 1e-4  # the chance of a transition that the graph lacks
TOLERANCE = 1e-3  # nats


class History(NamedTuple):
    """A row for each observation."""

    symbol: np.ndarray
    clone: np.ndarray
    """The clone that the agent takes itself to have been in."""
    action: np.ndarray
    reward: np.ndarray
    """These two are of the move that led here."""
    terminal: np.ndarray
    offered: np.ndarray
    """A bit for each available action."""


class Tables(NamedTuple):
    """See ``CloneGraph``."""

    state_of: np.ndarray
    successors: np.ndarray
    chances: np.ndarray
    outcomes: np.ndarray
    tries: np.ndarray
    rewards: np.ndarray
    starts: np.ndarray
    visits: np.ndarray
    offered: np.ndarray
    values: np.ndarray
    utility: np.ndarray
    prospect: np.ndarray


@inline
def _largest(numbers: np.ndarray) -> int:
    best = 0
    for place in range(len(numbers)):
        best = place if numbers[place] > numbers[best] else best
    return best


@inline
def _sum(numbers: np.ndarray) -> float:
    total = 0.0
    for place in range(len(numbers)):
        total += numbers[place]
    return total


@inline
def _state(tables: Tables, rows: History, t: int) -> int:
    return len(tables.visits) - 1 if rows.terminal[t] else int(tables.state_of[rows.symbol[t], rows.clone[t]])


@routine
def _count_move(tables: Tables, state: int, action: int, following: int, retention: float) -> float:
    """Fade a move's outcomes, and add one. If there is no room, it replaces the faintest. Return their sum."""
    ahead, counts, known = (
        tables.successors[state, action],
        tables.chances[state, action],
        tables.outcomes[state, action],
    )
    place, faintest, total = known, 0, 1.0
    for slot in range(known):
        counts[slot] *= retention
        total += counts[slot]
        place = slot if ahead[slot] == following else place
        faintest = slot if counts[slot] < counts[faintest] else faintest
    if place == len(counts):
        place, counts[faintest] = faintest, 0
    tables.outcomes[state, action] = max(known, place + 1)
    ahead[place] = following
    counts[place] += 1
    return total


@kernel
def count(tables: Tables, rows: History, first: int, last: int, retention: float, staleness: float) -> None:
    """Add some rows to the counts, which begin afresh at row 0. Until ``plan``, ``chances`` holds counts."""
    for state in range(len(tables.visits) if first == 0 else 0):
        tables.starts[state] = tables.visits[state] = tables.offered[state] = 0
        for action in range(tables.tries.shape[1]):
            for slot in range(tables.outcomes[state, action]):
                tables.chances[state, action, slot] = 0
            tables.outcomes[state, action] = tables.tries[state, action] = tables.rewards[state, action] = 0
    weight, growth = math.exp(max((first - len(rows.symbol)) / staleness, -700.0)), math.exp(1 / staleness)
    for t in range(first, last):
        state, action = _state(tables, rows, t), rows.action[t]
        weight = weight * growth if t + 700 * staleness >= len(rows.symbol) else weight
        if not rows.terminal[t]:
            tables.visits[state] += weight
            tables.offered[state] |= rows.offered[t]
        if action == BEGINS:
            tables.starts[state] += weight
        elif t > 0:
            before = _state(tables, rows, t - 1)
            total = _count_move(tables, before, action, state, retention)
            tables.rewards[before, action] += (rows.reward[t] - tables.rewards[before, action]) / total
            tables.tries[before, action] += weight


@kernel
def relabel(
    tables: Tables, rows: History, first: int, clone_of: np.ndarray, scores: np.ndarray, back: np.ndarray
) -> None:
    """Give the rows from ``first`` on their likeliest clones (Viterbi), by the counts of the rows before them."""
    end, clones = len(tables.visits) - 1, scores.shape[1]
    for clone in range(clones):
        scores[0, clone] = clone == (rows.clone[first - 1] if first else 0)
    for t in range(first, len(rows.symbol)):
        column, action = tables.state_of[rows.symbol[t]], rows.action[t]
        before, now, came = scores[t - first], scores[t - first + 1], back[t - first]
        best, visits, starts = _largest(before), 1.0, FLOOR
        for clone in range(clones):
            visits, starts = visits + tables.visits[column[clone]], starts + tables.starts[column[clone]]
        for clone in range(clones):
            now[clone], came[clone] = FLOOR * (tables.visits[column[clone]] + (clone == 0)) / visits, best
            now[clone] += tables.starts[column[clone]] / starts if action == BEGINS else 0
        for earlier in range(clones if action != BEGINS and t > 0 else 0):
            state = tables.state_of[rows.symbol[t - 1], earlier]
            ahead, counts = tables.successors[state, action], tables.chances[state, action]
            total = _sum(counts[: tables.outcomes[state, action]])
            for slot in range(tables.outcomes[state, action]):
                clone, score = clone_of[ahead[slot]], before[earlier] * counts[slot] / total
                fits = rows.terminal[t] if ahead[slot] == end else column[clone] == ahead[slot]
                if fits and score > now[clone]:
                    now[clone], came[clone] = score, earlier
        most = now[_largest(now)]
        for clone in range(clones):
            now[clone] /= most
    clone = _largest(scores[len(rows.symbol) - first])
    for t in range(len(rows.symbol) - 1, first - 1, -1):
        rows.clone[t], clone = 0 if rows.terminal[t] else clone, back[t - first, clone]


@routine
def _back_up(tables: Tables, state: int, gamma: float, preference: float, curiosity: float) -> float:
    """Update a state's two values, and return the larger change."""
    useful = whole = -np.inf
    for action in range(tables.tries.shape[1]):
        known, utility, both = tables.outcomes[state, action], 0.0, 0.0
        for slot in range(known):
            chance, following = tables.chances[state, action, slot], tables.successors[state, action, slot]
            utility, both = utility + chance * tables.values[following, 0], both + chance * tables.values[following, 1]
        if not known:  # as far as the agent knows, an untried move changes nothing
            utility = both = tables.values[state, 0]
        tables.utility[state, action] = worth = preference * tables.rewards[state, action] + gamma * utility
        tables.prospect[state, action] = later = gamma * (both - utility)
        if tables.offered[state] >> action & 1:
            novelty = max(known, 1) / (2 * (tables.tries[state, action] + UNTRIED))
            useful, whole = max(useful, worth), max(whole, worth + later + curiosity * novelty)
    if not tables.offered[state]:
        useful = whole = 0.0
    change = max(abs(useful - tables.values[state, 0]), abs(whole - tables.values[state, 1]))
    tables.values[state, 0], tables.values[state, 1] = useful, whole
    return float(change)


@kernel
def plan(tables: Tables, gamma: float, preference: float, curiosity: float, sweeps: int) -> None:
    """Turn the counts into chances, and go on with the backward induction of expected free energy."""
    for state in range(len(tables.visits)):
        for action in range(tables.tries.shape[1]):
            counts = tables.chances[state, action, : tables.outcomes[state, action]]
            total = _sum(counts)
            for slot in range(len(counts)):
                counts[slot] /= total
    for sweep in range(sweeps):
        change = 0.0
        for state in range(len(tables.visits) - 1):
            if tables.offered[state] or sweep == 0:
                change = max(change, _back_up(tables, state, gamma, preference, curiosity))
        if change < TOLERANCE:
            return
