"""Uniting the states of a decoded path, while that raises its evidence.

``counts[action, state, next]`` are the path's transitions. Its evidence is its probability when each row of the
transition matrix is drawn from a symmetric Dirichlet: the sum of ``cell[n]`` over the counts, less ``row[n]`` over the
rows' totals. ``into[s]`` is the state that s has become.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel

GAIN = 1e-6  # nats; anything less is rounding


class Edit(NamedTuple):
    counts: np.ndarray
    totals: np.ndarray
    """[action, state]"""
    symbol: np.ndarray
    """In rising order."""
    into: np.ndarray
    cell: np.ndarray
    row: np.ndarray


@inline
def _joined(table: np.ndarray, one: int, other: int) -> float:
    return table[one + other] - table[one] - table[other] if one and other else 0.0


@inline
def _gain(e: Edit, i: int, j: int) -> float:
    gain = 0.0
    for a in range(len(e.counts)):
        n = e.counts[a]
        gain -= _joined(e.row, e.totals[a, i], e.totals[a, j])
        for s in range(len(n)):
            if s != i and s != j:
                gain += _joined(e.cell, n[i, s], n[j, s]) + _joined(e.cell, n[s, i], n[s, j])
        gain += _joined(e.cell, n[i, i], n[i, j]) + _joined(e.cell, n[j, i], n[j, j])
        gain += _joined(e.cell, n[i, i] + n[i, j], n[j, i] + n[j, j])
    return gain


@inline
def _unite(e: Edit, i: int, j: int) -> None:
    for a in range(len(e.counts)):
        n = e.counts[a]
        e.totals[a, i], e.totals[a, j] = e.totals[a, i] + e.totals[a, j], 0
        for s in range(len(n)):
            n[i, s], n[j, s] = n[i, s] + n[j, s], 0
        for s in range(len(n)):
            n[s, i], n[s, j] = n[s, i] + n[s, j], 0
    for s in range(len(e.into)):
        if e.into[s] == j:
            e.into[s] = i


@kernel
def merge(e: Edit) -> int:
    """For each symbol, unite its best pair of clones while there is a gain. Return how many were united."""
    states, united, first = len(e.into), 0, 0
    while first < states:
        last = first
        while last < states and e.symbol[last] == e.symbol[first]:
            last += 1
        best, kept, gone = GAIN, -1, -1
        for i in range(first, last):
            for j in range(i + 1, last if e.into[i] == i else 0):
                gain = _gain(e, i, j) if e.into[j] == j else 0.0
                if gain > best:
                    best, kept, gone = gain, i, j
        if kept < 0:
            first = last
        else:
            _unite(e, kept, gone)
            united += 1
    return united


@inline
def _root(parent: np.ndarray, state: int) -> int:
    while parent[state] != state:
        state = parent[state]
    return state


@inline
def _close(
    e: Edit, likeliest: np.ndarray, parent: np.ndarray, ahead: np.ndarray, stack: np.ndarray, i: int, j: int
) -> bool:
    """Unite i and j in ``parent``, then their likeliest successors, and so on. Return False if symbols clash."""
    for s in range(len(parent)):
        parent[s] = s
        for a in range(len(ahead)):
            ahead[a, s] = likeliest[a, s]
    stack[0, 0], stack[0, 1], waiting = i, j, 1
    while waiting:
        waiting -= 1
        one, other = _root(parent, stack[waiting, 0]), _root(parent, stack[waiting, 1])
        if e.symbol[one] != e.symbol[other]:
            return False
        if one != other:
            parent[other] = one
            for a in range(len(ahead)):
                if ahead[a, one] < 0:
                    ahead[a, one] = ahead[a, other]
                elif ahead[a, other] >= 0:
                    stack[waiting, 0], stack[waiting, 1] = ahead[a, one], ahead[a, other]
                    waiting += 1
    return True


@inline
def _evidence(e: Edit, edges: np.ndarray, parent: np.ndarray, spare: Edit) -> float:
    """Return the evidence with states united as in ``parent``. ``spare`` has counts of zero, and is left so."""
    evidence = 0.0
    for edge in edges:
        a, s, t, n = edge[0], _root(parent, edge[1]), _root(parent, edge[2]), edge[3]
        evidence += e.cell[spare.counts[a, s, t] + n] - e.cell[spare.counts[a, s, t]]
        evidence -= e.row[spare.totals[a, s] + n] - e.row[spare.totals[a, s]]
        spare.counts[a, s, t] += n
        spare.totals[a, s] += n
    for edge in edges:
        a, s = edge[0], _root(parent, edge[1])
        spare.counts[a, s, _root(parent, edge[2])] = spare.totals[a, s] = 0
    return evidence


@kernel
def fold(e: Edit, edges: np.ndarray, likeliest: np.ndarray, spare: Edit, ahead: np.ndarray, stack: np.ndarray) -> bool:
    """Unite the first pair of duplicate chains whose union gains evidence; return whether there was one.

    ``edges`` has a row (action, state, next, count) per transition, and ``likeliest[action, state]`` is -1 if unseen.
    """
    parent, states = spare.into, len(e.into)
    before = _evidence(e, edges, e.into, spare)
    for i in range(states):
        for j in range(i + 1, states):
            if e.symbol[i] != e.symbol[j] or e.into[i] != i:
                break
            if e.into[j] != j or not _close(e, likeliest, parent, ahead, stack, i, j):
                continue
            if _evidence(e, edges, parent, spare) > before + GAIN:
                for s in range(states):
                    if parent[s] != s:
                        _unite(e, _root(parent, s), s)
                return True
    return False
