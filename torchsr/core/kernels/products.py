"""Products of a few rows with one agent's matrix, which is read once: ``torchsr.core.products`` on a CPU."""

from typing import Any

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import apart, index, inline, kernel, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows, team_size
from torchsr.core.kernels.random import trailing_zeros
from torchsr.core.kernels.rows import clear, dot
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.core.kernels.vectors import fma, last_lanes, nonzero_lanes, totals
from torchsr.core.kernels.vectors import load_anywhere as load
from torchsr.core.kernels.vectors import store_anywhere as store

BLOCK, PANEL = LANES, 4 * LANES  # the inputs and the outputs of a piece of the matrix, which serves every row at once


@inline
def _active_inputs(rows: np.ndarray, first: int) -> int:
    """Return a bit for each input of the block from ``first`` on that is not zero in every row."""
    count = min(BLOCK, rows.shape[1] - first)
    inputs = 0
    for row in range(len(rows)):
        if count == BLOCK:
            inputs |= nonzero_lanes(load(rows, (row, index(first))))
        for i in range(count % BLOCK):
            inputs |= int(rows[row, index(first + i)] != 0) << i
    return inputs


@inline
def _panel_edge(column: int, width: int) -> int:
    """Return where a panel ends that would end at ``column``, so that the last has a whole vector to itself."""
    return width if column >= width else min(column, width - LANES)


@inline
def _add_input(sums: Any, weight: np.float32, matrix: np.ndarray, i: int, at: Any) -> Any:
    return (
        fma(weight, load(matrix, (i, at[0])), sums[0]),
        fma(weight, load(matrix, (i, at[1])), sums[1]),
        fma(weight, load(matrix, (i, at[2])), sums[2]),
        fma(weight, load(matrix, (i, at[3])), sums[3]),
    )


@inline
def _add_panel(result: np.ndarray, row: np.ndarray, matrix: np.ndarray, first: int, inputs: int, at: Any) -> None:
    """Add to four vectors of the result, which may overlap, the inputs from ``first`` on whose bits are set."""
    sums = load(result, (at[0],)), load(result, (at[1],)), load(result, (at[2],)), load(result, (at[3],))
    if team_size() > 1 and inputs == (1 << BLOCK) - 1:  # a GPU reads ahead only in a loop of known length
        for offset in range(BLOCK):
            sums = _add_input(sums, row[index(first) + offset], matrix, index(first) + offset, at)
    else:
        while inputs:
            i = index(first + trailing_zeros(inputs))
            inputs &= inputs - 1
            sums = _add_input(sums, row[i], matrix, i, at)
    store(result, (at[0],), sums[0])
    store(result, (at[1],), sums[1])
    store(result, (at[2],), sums[2])
    store(result, (at[3],), sums[3])


@inline
def _add_columns(result: np.ndarray, rows: np.ndarray, matrix: np.ndarray, begin: int, stop: int) -> None:
    """Add the columns from ``begin`` to ``stop`` of ``rows @ matrix``, which are at least a vector."""
    for first in range(0, rows.shape[1], BLOCK):
        inputs = _active_inputs(rows, first)
        start = begin
        while inputs and start < stop:
            end = _panel_edge(start + PANEL, stop)
            last = end - LANES
            at = index(start), index(min(start + LANES, last)), index(min(start + 2 * LANES, last)), index(last)
            for row in range(len(rows)):
                _add_panel(result[row], rows[row], matrix, first, inputs, at)
            start = end


@inline
def _add_narrow(result: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    for first in range(0, rows.shape[1], BLOCK):
        if _active_inputs(rows, first):
            for row in parallel_rows(len(rows)):
                for i in range(first, min(first + BLOCK, rows.shape[1])):
                    for j in parallel(matrix.shape[1]):
                        result[row, j] += rows[row, index(i)] * matrix[index(i), j]


@apart
def add_product(result: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    """Add ``rows @ matrix`` to the beginning of ``result``. An input that is zero in every row costs nothing.

    One thread takes all the rows through each piece of the matrix. In a team, a group takes one row through a panel.
    """
    width = matrix.shape[1]
    if width < LANES:
        _add_narrow(result, rows, matrix)
    elif team_size() == 1:
        _add_columns(result, rows, matrix, index(0), width)
    else:
        for task in parallel_rows(len(rows) * -(-width // PANEL)):
            panel, row = divmod(task, len(rows))
            begin = _panel_edge(panel * PANEL, width)
            stop = _panel_edge((panel + 1) * PANEL, width)
            _add_columns(result[row : row + 1], rows[row : row + 1], matrix, begin, stop)


@routine
def multiply(result: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    for row in parallel_rows(len(rows)):
        clear(result[row])
    add_product(result, rows, matrix)


@routine
def multiply_transposed(result: np.ndarray, rows: np.ndarray, matrix: np.ndarray) -> None:
    """Write ``rows @ matrix.T``."""
    width, end = matrix.shape[1], index(max(matrix.shape[1] - LANES, 0))
    whole = len(matrix) - len(matrix) % 4 if width >= LANES else 0
    for first in parallel_rows(0, whole, 4):
        i = index(first)
        for row in range(len(rows)):
            x = last_lanes(load(rows, (row, end)), width % LANES)
            a, b, c, d = (
                x * load(matrix, (i, end)),
                x * load(matrix, (i + 1, end)),
                x * load(matrix, (i + 2, end)),
                x * load(matrix, (i + 3, end)),
            )
            for column in range(0, end + 1, LANES):
                j = index(column)
                x = load(rows, (row, j))
                a, b = fma(x, load(matrix, (i, j)), a), fma(x, load(matrix, (i + 1, j)), b)
                c, d = fma(x, load(matrix, (i + 2, j)), c), fma(x, load(matrix, (i + 3, j)), d)
            result[row, i], result[row, i + 1], result[row, i + 2], result[row, i + 3] = totals(a, b, c, d)
    for i in parallel_rows(whole, len(matrix)):
        for row in range(len(rows)):
            result[row, i] = dot(rows[row], matrix[i])


@kernel
def by_rows(rows: np.ndarray, matrix: np.ndarray, result: np.ndarray, first: int, stride: int) -> None:
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for k in range(first, len(rows), stride):
        multiply(result[k], rows[k], matrix[k])
    swap_flush_mode(flush_mode)


@kernel
def by_columns(rows: np.ndarray, columns: np.ndarray, result: np.ndarray, first: int, stride: int) -> None:
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for k in range(first, len(rows), stride):
        multiply_transposed(result[k], rows[k], columns[k])
    swap_flush_mode(flush_mode)
