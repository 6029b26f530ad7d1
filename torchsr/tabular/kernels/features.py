"""``Features`` for one agent, a vector at a time."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.lanes import fma, load, plus_one_hot, splat, store, total
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.features import MAX_ERROR
from torchsr.tabular.kernels.state_values import Backup, acting_by, splitting_by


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
def learn_weights(f: Features, k: int, item: int, reward: np.float32, ahead: np.float32, sizes: Sizes) -> None:
    """Move w for a move from ``item``; ``ahead`` is the discounted value of what followed."""
    if f.by_reward:
        f.weights[k, item] += f.weight_rate[k] * (reward - f.weights[k, item])
        return
    product, square = splat(0), splat(0)
    for j in range(0, sizes.width, LANES):
        row = load(f.successor, (k, item, j))
        product, square = fma(row, load(f.weights, (k, j)), product), fma(row, row, square)
    error = min(max(reward + ahead - total(product), np.float32(-MAX_ERROR)), np.float32(MAX_ERROR))
    gain = splat(f.weight_rate[k] / total(square) * error)
    for j in range(0, sizes.width, LANES):
        store(f.weights, (k, j), fma(gain, load(f.successor, (k, item, j)), load(f.weights, (k, j))))


@inline
def move_row(
    f: Features, k: int, item: int, following: int, discount: np.float32, rate: np.float32, sizes: Sizes
) -> None:
    """M(item,:) += α[1 + γM(following,:) − M(item,:)]."""
    for j in range(0, sizes.width, LANES):
        here = load(f.successor, (k, item, j))
        target = plus_one_hot(splat(discount) * load(f.successor, (k, following, j)), item, j)
        store(f.successor, (k, item, j), fma(splat(rate), target - here, here))


act_on_states, split = acting_by(value), splitting_by(value)


@inline
def learn_state_weights(f: Features, k: int, seen: Seen, move: Move, backup: Backup, sizes: Sizes) -> None:
    """``StateSR.learn_weights``, once a goal's row has been made one-hot."""
    goal = move.next_state
    ahead = f.weights[k, goal] if backup.arrived else backup.next_value
    learn_weights(f, k, seen.state, backup.reward, backup.discount * ahead, sizes)
    if backup.arrived:
        f.weights[k, goal] += f.weight_rate[k] * (move.reward - ahead)
