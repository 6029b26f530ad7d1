"""``torchsr.core.products`` on a CPU."""

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.core.kernels.lanes import fma, splat
from torchsr.core.kernels.lanes import load_anywhere as load
from torchsr.core.kernels.lanes import store_anywhere as store
from torchsr.core.kernels.rows import clear, dot
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode


@inline
def _next_needed(rows: np.ndarray, start: int) -> int:
    """Return the first input from ``start`` on that some row has, or else the number of inputs."""
    for i in range(start, rows.shape[1]):
        for row in range(len(rows)):
            if rows[row, index(i)] != 0:
                return index(i)
    return index(rows.shape[1])


@inline
def _add_four(rows: np.ndarray, matrix: np.ndarray, result: np.ndarray, inputs: tuple[int, int, int, int]) -> None:
    """Add four inputs' share. One that is past the last counts as zero."""
    last, width = rows.shape[1] - 1, matrix.shape[1]
    a, b, c, d = inputs[0], min(inputs[1], last), min(inputs[2], last), min(inputs[3], last)
    whole, zero = width - width % LANES, np.float32(0)
    for row in range(len(rows)):
        p, q = rows[row, a], rows[row, b] if inputs[1] <= last else zero
        r, s = rows[row, c] if inputs[2] <= last else zero, rows[row, d] if inputs[3] <= last else zero
        if p == 0 and q == 0 and r == 0 and s == 0:
            continue
        for column in range(0, whole, LANES):
            j = index(column)
            sums = fma(splat(q), load(matrix, (b, j)), fma(splat(p), load(matrix, (a, j)), load(result, (row, j))))
            store(result, (row, j), fma(splat(s), load(matrix, (d, j)), fma(splat(r), load(matrix, (c, j)), sums)))
        for column in range(whole, width):
            j = index(column)
            result[row, j] = result[row, j] + p * matrix[a, j] + q * matrix[b, j] + r * matrix[c, j] + s * matrix[d, j]


@kernel
def by_rows(rows: np.ndarray, matrix: np.ndarray, result: np.ndarray, first: int, stride: int) -> None:
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for k in range(first, len(rows), stride):
        inputs = rows[k]
        for row in range(len(inputs)):
            clear(result[k, row])
        a = _next_needed(inputs, 0)
        while a < inputs.shape[1]:
            b = _next_needed(inputs, a + 1)
            c = _next_needed(inputs, b + 1)
            d = _next_needed(inputs, c + 1)
            _add_four(inputs, matrix[k], result[k], (a, b, c, d))
            a = _next_needed(inputs, d + 1)
    swap_flush_mode(flush_mode)


@kernel
def by_columns(rows: np.ndarray, columns: np.ndarray, result: np.ndarray, first: int, stride: int) -> None:
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for k in range(first, len(rows), stride):
        for column in range(columns.shape[1]):
            for row in range(rows.shape[1]):
                result[k, row, column] = dot(rows[k, row], columns[k, column])
    swap_flush_mode(flush_mode)
