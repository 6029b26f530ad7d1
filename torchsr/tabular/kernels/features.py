"""``Features`` for one agent, a vector at a time."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.vectors import fma, load, splat, total, totals
from torchsr.tabular.kernels import rules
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
        rules.delta_rule(f.weights, k, item, reward, f.weight_rate[k])
    else:
        rules.weight_td_update(f.weights, f.successor, k, item, reward + ahead, f.weight_rate[k], sizes)


act_on_states, split = acting_by(value, four_values), splitting_by(value)


@inline
def learn_state_weights(f: Features, k: int, seen: Seen, move: Move, backup: Backup, sizes: Sizes) -> None:
    """``StateSR.learn_weights``, once a goal's row has been made one-hot."""
    goal = move.next_state
    ahead = f.weights[k, goal] if backup.arrived else backup.next_value
    learn_weights(f, k, seen.state, backup.reward, backup.discount * ahead, sizes)
    if backup.arrived:
        f.weights[k, goal] += f.weight_rate[k] * (move.reward - ahead)
