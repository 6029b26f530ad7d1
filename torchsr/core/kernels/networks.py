"""``torchsr.core.networks`` for one agent: AdamW, and the gradient of a matrix."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.products import multiply

AT_ONCE = 4  # the rows of a matrix's gradient that exist at a time


class Update(NamedTuple):
    """The numbers of one step of AdamW."""

    stride: np.float32
    kept: np.float32
    least: np.float32
    mean_rate: np.float32
    square_rate: np.float32


class Scratch(NamedTuple):
    columns: np.ndarray
    gradient: np.ndarray


def new_scratch(rows: int, widest: int) -> Scratch:
    return Scratch(np.zeros((AT_ONCE, rows), np.float32), np.zeros((AT_ONCE, widest), np.float32))


@inline
def next_update(optimiser: Any, k: int) -> Update:
    optimiser.updates[k] += 1
    updates, rate = np.float64(optimiser.updates[k]), optimiser.rate[k]
    unbias = math.sqrt(1 - optimiser.beta2**updates)
    return Update(
        np.float32(-rate / (1 - optimiser.beta1**updates) * unbias),
        np.float32(1 - optimiser.decay * rate),
        np.float32(1e-8 * unbias),
        np.float32(1 - optimiser.beta1),
        np.float32(1 - optimiser.beta2),
    )


@routine
def descend(update: Update, weights: np.ndarray, means: np.ndarray, squares: np.ndarray, gradient: np.ndarray) -> None:
    """Move a row of weights, and use up its gradient. With β₁ = 0, ``means`` is left alone."""
    for j in parallel(len(weights)):
        squares[j] += update.square_rate * (gradient[j] * gradient[j] - squares[j])
    for j in parallel(len(weights) if update.mean_rate < 1 else 0):
        gradient[j] = means[j] = means[j] + update.mean_rate * (gradient[j] - means[j])
    for j in parallel(len(weights)):
        weights[j] = weights[j] * update.kept + update.stride * (gradient[j] / (math.sqrt(squares[j]) + update.least))


@routine
def descend_matrix(
    update: Update,
    weights: np.ndarray,
    means: np.ndarray,
    squares: np.ndarray,
    inputs: np.ndarray,
    errors: np.ndarray,
    room: Scratch,
) -> None:
    """Move a matrix down ``inputs.T @ errors``, which is used a few rows at a time and never stored."""
    for first in range(0, len(weights), AT_ONCE):
        count = min(AT_ONCE, len(weights) - first)
        for i in parallel_rows(count):
            for row in parallel(room.columns.shape[1]):
                room.columns[i, row] = inputs[row, index(first + i)] if row < len(inputs) else 0
        multiply(room.gradient, room.columns[:count], errors)
        for i in range(count):
            descend(update, weights[first + i], means[first + i], squares[first + i], room.gradient[i])
