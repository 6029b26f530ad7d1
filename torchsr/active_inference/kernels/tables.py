"""What the kernel needs to know of the maps of space, worked out once for each distinct map.

A belief is a floor under every real state, plus a weight on each clone of the present view, and predictions are linear
in it. So a deterministic map, as an exact one is, has tables of where the floor and each single state lead.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.special import logsumexp, xlogy
from torch import Tensor, nn

from torchsr.active_inference.kernels.tree import Policies, Tree, tree_of
from torchsr.core.indexing import padded

AT_ONCE = 256  # agents whose maps are fetched from a device together


class SparseMaps(NamedTuple):
    """Any maps, without their zeros. ``real`` and ``floor_next`` have padded rows."""

    first_clone: np.ndarray
    """[map, symbol + 1]: where its entries begin in the next two."""
    clone: np.ndarray
    """[map, entry]: a state that can show the symbol."""
    clone_chance: np.ndarray
    """[map, entry]"""
    first_edge: np.ndarray
    """[map, action × state + 1]: where the edges from it begin in the next two."""
    target: np.ndarray
    """[map, edge]"""
    edge_chance: np.ndarray
    """[map, edge]"""
    first_arrival: np.ndarray
    """[map, action × state + 1]: where the edges to it begin in the next two."""
    source: np.ndarray
    """[map, edge]"""
    arrival_chance: np.ndarray
    """[map, edge]"""
    real: np.ndarray
    """[map, state]: 1 for the states that the floor lies under."""
    floor_next: np.ndarray
    """[map, action, state]: what follows a weight of 1 on each of those."""
    ambiguity: np.ndarray
    """[map, state]: the entropy of its symbols."""
    penalty: np.ndarray
    """[map, well, state]: what a state's preference loses while it is the present one."""
    log_sum: np.ndarray
    """[map, well, state]: the normaliser of the log preferences, with this state the present one."""


class Outcomes(NamedTuple):
    """Deterministic maps, followed to each node of the tree. Rows are padded, and whole numbers are floats."""

    state: np.ndarray
    """[map, start, node]"""
    symbol: np.ndarray
    """[map, start, node]"""
    preference: np.ndarray
    """[map, well, start, node]"""
    floor_alike: np.ndarray
    """[map, start, node]: the real states that lead to the same symbol as this start."""
    floor_states: np.ndarray
    """[map, state, node]: the real states that lead to this one."""
    floor_preference: np.ndarray
    """[map, well, node]: summed over the real states."""
    floor_n_log_n: np.ndarray
    """[map, node]: Σ n ln n over the symbols, where n real states lead to each."""
    real_states: np.ndarray
    """[map, 1]: how many there are."""


class Tables(NamedTuple):
    tree: Tree
    maps: SparseMaps
    outcomes: Outcomes
    map_of: np.ndarray
    """[agent]: its place in ``maps``."""
    outcomes_of: np.ndarray
    """[agent]: its place in ``outcomes``, or -1 if its map is not deterministic."""


def _rows(table: np.ndarray) -> np.ndarray:
    rows = np.zeros((*table.shape[:-1], padded(table.shape[-1])), np.float32)
    rows[..., : table.shape[-1]] = table
    return rows


def _compressed(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where each row begins among the entries that are not 0, and those entries' columns and values."""
    row, column = table.nonzero()
    firsts = row.searchsorted(np.arange(len(table) + 1))
    return firsts.astype(np.uint32), column.astype(np.uint16), table[row, column].astype(np.float32)


def _sparse(
    likelihood: np.ndarray, transitions: np.ndarray, real: np.ndarray, preferences: np.ndarray, penalty: np.ndarray
) -> SparseMaps:
    states = len(transitions)
    return SparseMaps(
        *_compressed(likelihood),
        *_compressed(transitions.transpose(1, 0, 2).reshape(-1, states)),
        *_compressed(transitions.transpose(1, 2, 0).reshape(-1, states)),
        _rows(real),
        _rows(transitions[real].sum(0)),
        -xlogy(likelihood, likelihood).sum(0).astype(np.float32),
        penalty.astype(np.float32),
        logsumexp(preferences[:, None] - penalty[:, None] * np.eye(states), 2).astype(np.float32),
    )


def _outcomes(
    likelihood: np.ndarray, transitions: np.ndarray, real: np.ndarray, preferences: np.ndarray, tree: Tree
) -> Outcomes:
    following, nodes = transitions.argmax(2), np.arange(len(tree.parents))
    state = np.arange(len(real))[:, None].repeat(len(nodes), 1)
    for node in nodes[1:]:
        state[:, node] = following[state[:, tree.parents[node]], tree.moves[node]]
    symbol = likelihood.argmax(0)[state]
    floor_states, floor_symbols = np.zeros(state.shape), np.zeros((len(likelihood), len(nodes)))
    np.add.at(floor_states, (state[real], nodes), 1)
    np.add.at(floor_symbols, (symbol[real], nodes), 1)
    preference, n_log_n = preferences[:, state], xlogy(floor_symbols, floor_symbols).sum(0)
    tables = state, symbol, preference, floor_symbols[symbol, nodes], floor_states, preference[:, real].sum(1), n_log_n
    return Outcomes(*map(_rows, (*tables, real.sum(keepdims=True))))


def _is_one_hot(chances: np.ndarray, axis: int) -> bool:
    return bool(((np.count_nonzero(chances, axis) == 1) & (chances.sum(axis) == 1)).all())


@functools.lru_cache(maxsize=32)  # a loop of short rollouts asks again and again
def _tabulate(
    arrays: tuple[bytes, ...], shapes: tuple[tuple[int, ...], ...], policies: Policies
) -> tuple[SparseMaps, Outcomes | None]:
    likelihood, transitions, initial, preferences, penalty = (
        np.frombuffer(array, np.float32).reshape(shape).astype(np.float64)
        for array, shape in zip(arrays, shapes, strict=True)
    )
    model = likelihood, transitions, initial > 0, preferences
    deterministic = _is_one_hot(likelihood, 0) and _is_one_hot(transitions, 2) and initial.any()
    return _sparse(*model, penalty), _outcomes(*model, tree_of(policies, shapes[1][1])) if deterministic else None


def _stacked(tables: tuple[np.ndarray, ...]) -> np.ndarray:
    """Stack tables whose last axes may differ in length."""
    stack = np.zeros((len(tables), *tables[0].shape[:-1], max(1, *(t.shape[-1] for t in tables))), tables[0].dtype)
    for room, table in zip(stack, tables, strict=True):
        room[..., : table.shape[-1]] = table
    return stack


def _on_device(tables: Any, device: torch.device) -> nn.Module:
    module = nn.Module()
    for name, table in tables._asdict().items():
        copied = _on_device(table, device) if isinstance(table, tuple) else torch.tensor(table).to(device)
        setattr(module, name, copied)
    return module


def tabulate(
    likelihood: Float[Tensor, "agent symbol state"],
    transitions: Float[Tensor, "agent state action next"],
    initial: Float[Tensor, "agent state"],
    preferences: Float[Tensor, "agent well state"],
    penalty: Float[Tensor, "agent well state"],
    sequences: Int[Tensor, "policy step"],
) -> nn.Module:
    """Return ``Tables`` as a Module on the maps' device. A map's own do not depend on the other maps."""
    arrays, policies = (likelihood, transitions, initial, preferences, penalty), tuple(map(tuple, sequences.tolist()))
    numbers, map_of = dict[tuple[bytes, ...], int](), []
    for first in range(0, len(initial), AT_ONCE):
        for own in zip(*(array[first : first + AT_ONCE].detach().cpu().numpy() for array in arrays), strict=True):
            map_of.append(numbers.setdefault(tuple(array.tobytes() for array in own), len(numbers)))
    shapes = tuple(tuple(array.shape[1:]) for array in arrays)
    maps, outcomes = zip(*(_tabulate(own, shapes, policies) for own in numbers), strict=True)
    known = np.array([own is not None for own in outcomes])
    blank = Outcomes(*(np.zeros((1,) * axes, np.float32) for axes in (2, 2, 3, 2, 2, 2, 1, 1)))
    tables = Tables(
        tree_of(policies, transitions.shape[2]),
        SparseMaps(*map(_stacked, zip(*maps, strict=True))),
        Outcomes(*map(_stacked, zip(*([own for own in outcomes if own] or [blank]), strict=True))),
        np.array(map_of),
        np.where(known, known.cumsum() - 1, -1)[map_of],
    )
    return _on_device(tables, initial.device)
