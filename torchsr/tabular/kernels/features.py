"""``Features`` for one agent, a vector at a time."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.lanes import fma, load, plus_one_hot, splat, store, total, totals
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.features import MAX_ERROR
from torchsr.tabular.kernels.state_values import Backup, Four, acting_by, splitting_by


class Features(NamedTuple):
    by_reward: bool
    successor: np.ndarray
    weights: np.ndarray
    weight_rate: np.ndarray


@inline
def value(m: Any, k: int, item: int, sizes: Sizes) -> np.float32:
    """Return M(item,:)·w."""
    product = splat(0)
    for j in range(0, sizes.width, LANES):
        product = fma(load(m.features.successor, (k, item, j)), load(m.features.weights, (k, j)), product)
    return total(product)


@inline
def four_values(m: Any, k: int, items: Four[int], sizes: Sizes) -> Four[np.float32]:
    """Return the ``value`` of four items in one pass over w."""
    rows = m.features.successor
    a = b = c = d = splat(0)
    for j in range(0, sizes.width, LANES):
        w = load(m.features.weights, (k, j))
        a, b = fma(load(rows, (k, items[0], j)), w, a), fma(load(rows, (k, items[1], j)), w, b)
        c, d = fma(load(rows, (k, items[2], j)), w, c), fma(load(rows, (k, items[3], j)), w, d)
    return totals(a, b, c, d)


@inline
def learn_weights(f: Features, k: int, item: int, reward: np.float32, ahead: np.float32, sizes: Sizes) -> None:
    """Move w for a move from ``item``; ``ahead`` is the discounted value of what followed."""
    if f.by_reward:
        f.weights[k, item] += f.weight_rate[k] * (reward - f.weights[k, item])
        return
    even = odd = square = splat(0)
    for j in range(0, sizes.width, LANES):
        row = load(f.successor, (k, item, j))
        even, odd, square = odd, fma(row, load(f.weights, (k, j)), even), fma(row, row, square)
    error = min(max(reward + ahead - total(even + odd), np.float32(-MAX_ERROR)), np.float32(MAX_ERROR))
    gain = splat(f.weight_rate[k] / total(square) * error)
    for j in range(0, sizes.width, LANES):
        store(f.weights, (k, j), fma(gain, load(f.successor, (k, item, j)), load(f.weights, (k, j))))


@inline
def move_row(
    f: Features, k: int, item: int, following: int, discount: np.float32, rate: np.float32, sizes: Sizes
) -> None:
    """M(item,:) += α[1 + γM(following,:) − M(item,:)]."""
    kept, added = splat(np.float32(1) - rate), splat(rate * discount)
    for j in range(0, sizes.width, LANES):
        row = fma(added, load(f.successor, (k, following, j)), kept * load(f.successor, (k, item, j)))
        store(f.successor, (k, item, j), row)
    j = item - item % LANES  # a store of one number would stall the next load of its vector
    store(f.successor, (k, item, j), fma(splat(rate), plus_one_hot(splat(0), item, j), load(f.successor, (k, item, j))))


act_on_states, split = acting_by(value, four_values), splitting_by(value)


@inline
def learn_state_weights(f: Features, k: int, seen: Seen, move: Move, backup: Backup, sizes: Sizes) -> None:
    """``StateSR.learn_weights``, once a goal's row has been made one-hot."""
    goal = move.next_state
    ahead = f.weights[k, goal] if backup.arrived else backup.next_value
    learn_weights(f, k, seen.state, backup.reward, backup.discount * ahead, sizes)
    if backup.arrived:
        f.weights[k, goal] += f.weight_rate[k] * (move.reward - ahead)
