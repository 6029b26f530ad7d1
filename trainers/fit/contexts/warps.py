"""Monotonic transformations, under which a skewed or heavy-tailed column may be a few Gaussians and not many."""

from typing import NamedTuple

import numpy as np

from torchsr.remapping.cuts import best_cuts

OFFSETS = np.geomspace(3, 3e-4, 13)  # of a logarithm from the column's end, in standard deviations
WIDTHS = (1.0, 0.3, 0.1, 0.03)  # of the linear middle of an inverse hyperbolic sine, in those too
JUDGED_ROWS = 5_000
COST = 10.0  # nats, for choosing a column's transformation


class Warped(NamedTuple):
    values: np.ndarray
    """[row, column], standardised."""
    columns: int
    """How many were transformed."""
    log_jacobian: float
    """What a log density of the values must gain to be one of the original columns, less the cost of the choice."""


def _warp(column: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one of the transformations, standardised, and its log slope at each row."""
    if number < 2 * len(OFFSETS):
        sign = 1 if number < len(OFFSETS) else -1
        shifted = sign * column - (sign * column).min() + OFFSETS[number % len(OFFSETS)]
        values = sign * np.log(shifted)
        log_slopes = -np.log(shifted)
    else:
        width = WIDTHS[number - 2 * len(OFFSETS)]
        centred = column - np.median(column)
        values = np.arcsinh(centred / width)
        log_slopes = -np.log(np.hypot(centred, width))
    return (values - values.mean()) / values.std(), log_slopes - np.log(values.std())


def _best_warp(column: np.ndarray) -> int | None:
    """Judge each by the column's best groups under it. A value that often recurs would reward any steep slope."""
    rows = np.linspace(0, len(column) - 1, min(len(column), JUDGED_ROWS)).astype(int)
    some = np.append(column[rows], [column.min(), column.max()])
    if np.unique(some, return_counts=True)[1].max() > len(some) / 10:
        return None
    warps = [_warp(some, number) for number in range(2 * len(OFFSETS) + len(WIDTHS))]
    gains = best_cuts(np.column_stack([some, *(values for values, _ in warps)])).gains
    scores = gains[1:] + [log_slopes.sum() for _, log_slopes in warps]
    return int(scores.argmax()) if scores.max() > gains[0] - len(some) * np.log(some.std()) + COST else None


def warped(linear: np.ndarray) -> Warped:
    """Transform the standardised columns that clearly gain by it."""
    values = linear.copy()
    columns = 0
    log_jacobian = 0.0
    for column in values.T:
        if (number := _best_warp(column)) is not None:
            column[:], log_slopes = _warp(column, number)
            columns += 1
            log_jacobian += log_slopes.sum() - COST
    return Warped(values, columns, log_jacobian)
