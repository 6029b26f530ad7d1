"""The rules of ``torchsr.tabular.rules`` for one agent ``k``, a vector at a time."""

from typing import Any

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.rows import add_scaled, blend, dot
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.vectors import fma, load, plus_one_hot, splat, store, total
from torchsr.tabular.rules import MAX_ERROR

ONE = np.float32(1)


@inline
def delta_rule(table: np.ndarray, k: int, item: int, target: np.float32, rate: np.float32) -> None:
    table[k, item] += rate * (target - table[k, item])


@inline
def td_update(
    values: np.ndarray, k: int, item: int, reward: np.float32, discount: np.float32, ahead: np.float32, rate: np.float32
) -> None:
    delta_rule(values, k, item, reward + discount * ahead, rate)


@inline
def weight_td_update(
    weights: np.ndarray, successor: np.ndarray, k: int, item: int, target: np.float32, rate: np.float32, sizes: Sizes
) -> None:
    """``target`` is r + γV(s′)."""
    even = odd = square = splat(0)
    for j in range(0, sizes.width, LANES):
        row = load(successor, (k, item, j))
        even, odd, square = odd, fma(row, load(weights, (k, j)), even), fma(row, row, square)
    error = min(max(target - total(even + odd), np.float32(-MAX_ERROR)), np.float32(MAX_ERROR))
    blend(weights[k], ONE, successor[k, item], rate / total(square) * error, sizes)


@inline
def successor_td_update(
    successor: np.ndarray,
    k: int,
    item: int,
    next_item: int,
    own_column: int,
    discount: np.float32,
    rate: np.float32,
    sizes: Sizes,
) -> None:
    blend(successor[k, item], ONE - rate, successor[k, next_item], rate * discount, sizes)
    j = own_column - own_column % LANES  # a store of one number would stall the next load of its vector
    visit = plus_one_hot(splat(0), own_column, j)
    store(successor, (k, item, j), fma(splat(rate), visit, load(successor, (k, item, j))))


@inline
def weight_trace_update(
    weights: np.ndarray, successor: np.ndarray, traces: np.ndarray, error: np.float32, rate: np.float32
) -> None:
    """This rule and the next take one agent's own arrays."""
    gain = rate * min(max(error, np.float32(-MAX_ERROR)), np.float32(MAX_ERROR))
    for item in range(len(traces)):
        if traces[item] > 0:
            add_scaled(weights, gain * traces[item] / dot(successor[item], successor[item]), successor[item])


@inline
def successor_trace_update(
    successor: np.ndarray,
    traces: np.ndarray,
    item: int,
    next_item: int,
    discount: np.float32,
    rate: np.float32,
    scratch: np.ndarray,
) -> None:
    error = scratch[: successor.shape[1]]
    for column in parallel(len(error)):
        error[column] = discount * successor[next_item, column] - successor[item, column]
    error[item] += np.float32(1)
    for other in parallel_rows(len(traces)):
        if traces[other] > 0:
            add_scaled(successor[other], rate * traces[other], error)


@inline
def make_terminal(successor: np.ndarray, k: int, item: int, own_column: int, sizes: Sizes) -> None:
    for j in parallel_rows(0, sizes.width, LANES):
        store(successor, (k, item, j), plus_one_hot(splat(0), own_column, j))


@inline
def bellman_row(m: Any, k: int, state: int, j: int, sizes: Sizes) -> Any:
    """Return the lanes from column j. ``m`` has the matrix, T and γ, as SR-MB holds them."""
    row = plus_one_hot(splat(0), state, j)
    for branch in range(sizes.actions * max(sizes.slots, 1)):
        following = load(m.features.successor, (k, m.targets[k, state, branch], j))
        row = fma(splat(m.gamma[k] * m.chances[k, state, branch]), following, row)
    return row


@inline
def rank_one_update(
    successor: np.ndarray, k: int, state: int, residual: np.ndarray, gamma: np.float32, sizes: Sizes
) -> None:
    scale = np.float32(1) / max(np.float32(1) - residual[state], np.float32(1) - gamma)
    for row in parallel_rows(successor.shape[1]):
        gain = successor[k, row, state] * scale
        if gain != 0:
            blend(successor[k, row], ONE, residual, gain, sizes)
