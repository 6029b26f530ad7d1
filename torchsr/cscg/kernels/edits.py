"""Uniting the states of a decoded path, while that raises its evidence.

The path's evidence is its probability when each row of the transition matrix is drawn from a symmetric Dirichlet: the
sum of ``cell[n]`` over the transitions' counts, less ``row[n]`` over the rows' totals. Only the transitions that occur
are held, and a union is weighed by those of its own states, so the cost does not grow with the square of all states.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel, routine

GAIN = 1e-6  # nats; anything less is rounding
ACTION, SOURCE, TARGET, COUNT = range(4)


class Edit(NamedTuple):
    edges: np.ndarray
    """A row (action, state, next, count) for each transition, between the states as they were at first."""
    incident: np.ndarray
    """The edges that touch state s are ``incident[offsets[s]:offsets[s + 1]]``."""
    offsets: np.ndarray
    totals: np.ndarray
    """[action, state]"""
    symbol: np.ndarray
    """In rising order."""
    into: np.ndarray
    """The state that each has become."""
    ring: np.ndarray
    """The next of the states that have become one, in a circle."""
    cell: np.ndarray
    row: np.ndarray


class Scratch(NamedTuple):
    """Each routine leaves ``parent``, ``marked`` and ``sums`` as it found them."""

    parent: np.ndarray
    """The unions that are being tried."""
    touched: np.ndarray
    """The states in them."""
    marked: np.ndarray
    sums: np.ndarray
    """A hash table of (key, count), in which a count of 0 is a free slot. Its length is a power of two."""
    slots: np.ndarray
    ahead: np.ndarray
    stack: np.ndarray


def scratch_for(e: Edit) -> Scratch:
    (actions, states), entries = e.totals.shape, len(e.edges) + e.totals.size
    return Scratch(
        np.arange(states),
        np.zeros(states, dtype=np.int64),
        np.zeros(states, dtype=np.bool_),
        np.zeros((1 << (2 * entries).bit_length(), 2), dtype=np.int64),
        np.zeros(entries, dtype=np.int64),
        np.zeros((actions, states), dtype=np.int64),
        np.zeros((actions * states + 1, 2), dtype=np.int64),
    )


@inline
def _root(parent: np.ndarray, state: int) -> int:
    while parent[state] != state:
        state = parent[state]
    return state


@inline
def _add(s: Scratch, key: int, count: int, used: int) -> tuple[int, int]:
    """Add to a key's sum. Return the sum before, and how many slots are used."""
    slot = (key * 0x9E3779B1 >> 13) & (len(s.sums) - 1)
    while s.sums[slot, 1] and s.sums[slot, 0] != key:
        slot = (slot + 1) & (len(s.sums) - 1)
    before = s.sums[slot, 1]
    s.sums[slot, 0], s.sums[slot, 1] = key, before + count
    if not before:
        s.slots[used] = slot
    return before, used + (before == 0)


@routine
def _evidence(e: Edit, s: Scratch, touched: int, united: bool) -> float:
    """Return the evidence's terms that involve the touched states, either as they are or united as in ``parent``."""
    evidence, used, width = 0.0, 0, len(e.into) + 1
    for state in s.touched[:touched]:
        for a in range(len(e.totals)):
            n, source = e.totals[a, state], _root(s.parent, state) if united else state
            if n:
                before, used = _add(s, (a * width + source) * width, n, used)
                evidence -= e.row[before + n] - e.row[before]
        member = state
        while True:
            for edge in e.incident[e.offsets[member] : e.offsets[member + 1]]:
                source, target, n = e.into[e.edges[edge, SOURCE]], e.into[e.edges[edge, TARGET]], e.edges[edge, COUNT]
                if e.edges[edge, SOURCE] != member and s.marked[source]:
                    continue  # it is counted at its source
                if united:
                    source, target = _root(s.parent, source), _root(s.parent, target)
                before, used = _add(s, (e.edges[edge, ACTION] * width + source) * width + target + 1, n, used)
                evidence += e.cell[before + n] - e.cell[before]
            member = e.ring[member]
            if member == state:
                break
    for slot in s.slots[:used]:
        s.sums[slot, 1] = 0
    return evidence


@inline
def _touch(s: Scratch, state: int, touched: int) -> int:
    if s.marked[state]:
        return touched
    s.marked[state], s.touched[touched] = True, state
    return touched + 1


@inline
def _forget(s: Scratch, touched: int) -> None:
    for state in s.touched[:touched]:
        s.parent[state], s.marked[state] = state, False


@inline
def _gain(e: Edit, s: Scratch, touched: int) -> float:
    return _evidence(e, s, touched, True) - _evidence(e, s, touched, False)


@inline
def _unite(e: Edit, i: int, j: int) -> None:
    for a in range(len(e.totals)):
        e.totals[a, i], e.totals[a, j] = e.totals[a, i] + e.totals[a, j], 0
    member = j
    while e.into[member] == j:
        e.into[member], member = i, e.ring[member]
    e.ring[i], e.ring[j] = e.ring[j], e.ring[i]


@kernel
def merge(e: Edit, s: Scratch) -> int:
    """For each symbol, unite its best pair of clones while there is a gain. Return how many were united."""
    states, united, first = len(e.into), 0, 0
    while first < states:
        last = first
        while last < states and e.symbol[last] == e.symbol[first]:
            last += 1
        best, kept, gone = 0.0, -1, -1
        for i in range(first, last):
            for j in range(i + 1, last if e.into[i] == i else 0):
                if e.into[j] == j:
                    touched, s.parent[j] = _touch(s, j, _touch(s, i, 0)), i
                    gain = _gain(e, s, touched)
                    _forget(s, touched)
                    if gain > best + GAIN:
                        best, kept, gone = gain, i, j
        if kept < 0:
            first = last
        else:
            _unite(e, kept, gone)
            united += 1
    return united


@inline
def _close(e: Edit, s: Scratch, likeliest: np.ndarray, i: int, j: int) -> tuple[bool, int]:
    """Unite i and j in ``parent``, then their likeliest successors, and so on.

    Return False if symbols clash, and the number of states touched.
    """
    ahead, stack, touched = s.ahead, s.stack, 0
    stack[0, 0], stack[0, 1], waiting = i, j, 1
    while waiting:
        waiting -= 1
        one, other = _root(s.parent, stack[waiting, 0]), _root(s.parent, stack[waiting, 1])
        if e.symbol[one] != e.symbol[other]:
            return False, touched
        if one != other:
            for state in (one, other):
                for a in range(0 if s.marked[state] else len(ahead)):
                    ahead[a, state] = likeliest[a, state]
                touched = _touch(s, state, touched)
            s.parent[other] = one
            for a in range(len(ahead)):
                if ahead[a, one] < 0:
                    ahead[a, one] = ahead[a, other]
                elif ahead[a, other] >= 0:
                    stack[waiting, 0], stack[waiting, 1] = ahead[a, one], ahead[a, other]
                    waiting += 1
    return True, touched


@kernel
def fold(e: Edit, s: Scratch, likeliest: np.ndarray) -> bool:
    """Unite the first pair of duplicate chains whose union gains evidence; return whether there was one.

    ``likeliest[action, state]`` is the commonest next state, or -1 if there is none.
    """
    states = len(e.into)
    for i in range(states):
        for j in range(i + 1, states):
            if e.symbol[i] != e.symbol[j] or e.into[i] != i:
                break
            if e.into[j] == j:
                closed, touched = _close(e, s, likeliest, i, j)
                better = closed and _gain(e, s, touched) > GAIN
                for state in s.touched[: touched if better else 0]:
                    if s.parent[state] != state:
                        _unite(e, _root(s.parent, state), state)
                _forget(s, touched)
                if better:
                    return True
    return False
