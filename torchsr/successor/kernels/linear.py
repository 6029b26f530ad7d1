"""``LinearHead`` for one agent. Only the rows of believed cells are read.

A memory that does not know what comes next believes in whole columns of cells alike. So what a column's cells have in
common is taken from the sum of their rows, which is kept until one of them learns. The *terms* are the cells, and then
the columns.

A head's kernel module offers ``Arrays``, ``new_scratch``, ``begin``, ``judge`` and ``learn``, as here.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import apart, index, inline, inline_early, routine
from torchsr.core.kernels.memory import changes_hands
from torchsr.core.kernels.parallel import parallel, parallel_rows, team_size
from torchsr.core.kernels.rows import add_scaled, clear, dot, positives
from torchsr.core.kernels.team import GROUP
from torchsr.core.kernels.vectors import load_anywhere, nonzero_lanes, splat
from torchsr.successor.heads import LinearHead


class Arrays(NamedTuple):
    weights: np.ndarray
    rate: np.ndarray
    groups: int
    matrices: int


class Scratch(NamedTuple):
    owner: np.ndarray
    sums: np.ndarray
    summed: np.ndarray
    """Whether each column's row of ``sums`` is up to date."""
    depth: int
    """The cells in a column."""
    worth: np.ndarray
    """Each term's row times the rewards, once it has been needed in this step; until then NaN."""
    terms: np.ndarray
    masses: np.ndarray
    """Room for two lists."""


def new_scratch(head: LinearHead, depth: int, rows: int) -> Scratch:
    _, cells, symbols = head.weights.shape
    columns = cells // depth if depth > 1 else 1
    worth, terms = np.zeros(cells + columns, np.float32), np.zeros(cells + columns, np.uint32)
    sums, summed = np.zeros((columns, symbols), np.float32), np.zeros(columns, bool)
    return Scratch(np.array([-1]), sums, summed, depth, worth, terms, worth.copy())


@routine
def begin(m: Arrays, k: int, room: Scratch) -> None:
    """Hear that the agent, its rewards or its weights may have changed."""
    if changes_hands(room.owner, k):
        clear(room.summed)
    for term in parallel(len(room.worth)):
        room.worth[term] = np.nan


@inline
def _list_terms(belief: np.ndarray, room: Scratch) -> int:
    depth, count = room.depth, 0
    if depth == 1:
        count = positives(belief, room.terms)
        for number in parallel(count):
            room.masses[number] = belief[room.terms[number]]
    for column in range(len(room.sums) if depth > 1 else 0):
        first, least = index(column * depth), belief[index(column * depth)]
        unread = depth > LANES or first + LANES > len(belief)
        if unread or nonzero_lanes(load_anywhere(belief, (first,)) - splat(least)) & ((1 << depth) - 1):
            for cell in range(first, first + depth):
                least = min(least, belief[index(cell)])
            for cell in range(first, first + depth):
                room.terms[index(count)], room.masses[index(count)] = cell, belief[index(cell)] - least
                count += belief[index(cell)] > least
        if least > 0:
            room.terms[index(count)], room.masses[index(count)] = len(belief) + column, least
            count += 1
    return count


@inline
def _sum(weights: np.ndarray, room: Scratch, column: int) -> None:
    room.summed[column] = True
    clear(room.sums[column])
    for cell in range(room.depth):
        add_scaled(room.sums[column], np.float32(1), weights[index(column * room.depth + cell)])


@inline_early
def _row_of(weights: np.ndarray, room: Scratch, term: int) -> np.ndarray:
    row: np.ndarray = weights[term] if term < len(weights) else room.sums[index(term - len(weights))]
    return row


@inline
def _look_up(weights: np.ndarray, room: Scratch, term: int, rewards: np.ndarray, row_only: bool) -> None:
    """Bring a term's row up to date, and unless ``row_only``, its worth."""
    if row_only or math.isnan(room.worth[term]):
        column = term - len(weights)
        if column >= 0 and not room.summed[column]:
            _sum(weights, room, column)
        if not row_only:
            room.worth[term] = dot(_row_of(weights, room, term), rewards)


@apart
def judge(
    m: Arrays,
    k: int,
    room: Scratch,
    states: np.ndarray,
    rows: np.ndarray,
    rewards: np.ndarray,
    worths: np.ndarray,
    features: np.ndarray,
) -> None:
    """Write the successor features of some rows times the rewards, and where ``features`` has that row, themselves."""
    weights, share = m.weights[k], np.float32(1 / m.groups)
    for row in rows:
        count = _list_terms(states[row, : len(weights)], room)
        whole = row < len(features)
        if team_size() > GROUP:  # the sums below are in order, so their terms are worked out beforehand
            for number in parallel_rows(count):
                _look_up(weights, room, index(room.terms[number]), rewards, whole)
        if whole:
            clear(features[row])
        total = np.float32(0)
        for number in range(count):
            term = index(room.terms[number])
            mass = room.masses[number] * share
            if team_size() <= GROUP:
                _look_up(weights, room, term, rewards, whole)
            if whole:
                add_scaled(features[row], mass, _row_of(weights, room, term))
            else:
                total += mass * room.worth[term]
        worths[row] = dot(features[row], rewards) if whole else total


@apart
def learn(m: Arrays, k: int, room: Scratch, state: np.ndarray, answer: np.ndarray, target: np.ndarray) -> None:
    """``answer`` is what ``judge`` has just given for the state, and is used up."""
    error, belief, rate = answer, state[: m.weights.shape[1]], m.rate[k]
    width = len(error) // m.matrices
    for symbol in parallel(len(error)):
        error[symbol] = rate * (target[symbol] - error[symbol])
    for cell in room.terms[: positives(belief, room.terms)]:
        first = cell * m.matrices // len(belief) * width
        row, own, mass = m.weights[k, cell, first : first + width], error[first : first + width], belief[cell]
        for symbol in parallel(width):
            row[symbol] = max(row[symbol] + mass * own[symbol], np.float32(0))
        room.summed[min(cell // room.depth, len(room.summed) - 1)] = False
