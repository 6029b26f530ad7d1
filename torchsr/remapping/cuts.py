"""Cutting the rows into groups along a single column.

Distances between whole rows hardly notice one column among many, so a search that starts from them needs this too.
"""

from typing import NamedTuple

import numpy as np

BINS = 64  # of a column's range; the cuts fall between them
FEWEST_ROWS = 3  # of a group
COLUMNS_AT_ONCE = 256


class Cuts(NamedTuple):
    gains: np.ndarray
    """[column]: by how many nats a Gaussian for each group beats a single one, after the BIC's charge for them."""
    labels: np.ndarray
    """[row, column]: the group, numbered from the column's lowest values."""


def _group_scores(scaled: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return [column, first bin, end]: the classification likelihood of the rows in those bins, as one group."""
    rows, columns = bins.shape
    cells = (bins + 1 + (BINS + 1) * np.arange(columns)).ravel()
    sums = []
    for power in range(3):
        running = np.bincount(cells, scaled.ravel() ** power, columns * (BINS + 1)).reshape(columns, -1).cumsum(1)
        sums.append(running[:, None] - running[..., None])
    sizes = sums[0].clip(1)
    variances = (sums[2] / sizes - (sums[1] / sizes) ** 2).clip(0) + 1 / 12  # no group is narrower than a bin
    scores = sizes * (np.log(sizes / rows) - np.log(variances) / 2) - 1.5 * np.log(rows)
    return np.where(sums[0] >= FEWEST_ROWS, scores, -np.inf)


def _best_cuts(values: np.ndarray) -> Cuts:
    scaled = BINS * (values - values.min(0)) / np.ptp(values, axis=0).clip(1e-300)
    bins = scaled.astype(int).clip(max=BINS - 1)
    scores = _group_scores(scaled, bins)
    columns = np.arange(len(scores))
    best = np.zeros((len(scores), BINS + 1))
    firsts = np.zeros(best.shape, int)
    for end in range(1, BINS + 1):
        totals = best[:, :end] + scores[:, :end, end]
        firsts[:, end] = totals.argmax(1)
        best[:, end] = totals.max(1)
    begins = np.zeros(best.shape, bool)
    cuts = firsts[:, BINS]
    while cuts.any():
        begins[columns, cuts] = cuts > 0
        cuts = firsts[columns, cuts]
    return Cuts(best[:, BINS] - scores[:, 0, BINS], begins.cumsum(1)[columns, bins])


def best_cuts(values: np.ndarray) -> Cuts:
    """Find each column's best groups, however many, by dynamic programming. ``values`` is [row, column]."""
    if len(values) < 2 * FEWEST_ROWS:
        return Cuts(np.zeros(values.shape[1]), np.zeros(values.shape, int))
    pieces = [_best_cuts(some) for some in np.array_split(values, -(-values.shape[1] // COLUMNS_AT_ONCE), 1)]
    return Cuts(np.concatenate([own.gains for own in pieces]), np.hstack([own.labels for own in pieces]))
