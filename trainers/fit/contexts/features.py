"""A table's numbers as features for ``fit contexts``, free of their units."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchsr.remapping.cuts import best_cuts

FEWEST_LEVELS = 7  # a column with fewer distinct values is a cue, and not a rounded measurement
WIDE = 50  # columns
NARROW = 4
ROWS_PER_COLUMN = 50
ROWS_PER_COVARIANCE = 20  # for each entry of the matrix
GAP = 2.0  # between two groups' means, in the sum of their standard deviations; halves of a flat density have √3
CLEAR_GAIN = 10  # nats, of a column's cuts
MOST_GAPPED = 5  # columns
MOST_COMPONENTS, ROWS_PER_COMPONENT = 30, 20  # by default


class Features(NamedTuple):
    names: list[str]
    values: np.ndarray
    """[row, column], as in the file."""
    periods: Mapping[str, float]
    """Of the circular columns."""

    def unrounded(self, seed: int) -> "Features":
        """Spread rounded measurements evenly over their last digit, or each value would be a context of no width."""
        values, rng = self.values.copy(), np.random.default_rng(seed)
        for column in values.T:
            levels, draws = np.unique(column), rng.random(len(column)) - 0.5
            if FEWEST_LEVELS <= len(levels) <= len(column) / 2:
                column += draws * np.quantile(np.diff(levels), 0.1)
        return self._replace(values=values)

    def scaled(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the linear columns standardised, and the circular ones in radians. Constant ones are left out."""
        periods = np.array([self.periods.get(name, 0) for name in self.names])
        linear, angles = (
            self.values[:, periods == 0],
            self.values[:, periods > 0] / periods[periods > 0] % 1 * 2 * math.pi,
        )
        linear = linear / np.abs(linear).max(0, initial=1e-300)  # so that no square overflows
        linear = linear[:, np.ptp(linear, axis=0) > 1e-14]
        return (linear - linear.mean(0)) / linear.std(0), angles[:, (np.cos(angles - angles[0]) < 1 - 1e-14).any(0)]


def is_wide(rows: int, columns: int) -> bool:
    """Return whether there are too few rows to learn a full covariance for each context."""
    return columns > WIDE and rows < ROWS_PER_COLUMN * columns


def is_short(rows: int, columns: int) -> bool:
    """Return whether a full covariance may cost so much that contexts far apart are merged."""
    return columns > NARROW and rows < ROWS_PER_COVARIANCE * columns**2


def _has_gap(column: np.ndarray, labels: np.ndarray) -> bool:
    """Cuts also gain in a skewed column, whose groups touch, and in one of counts, whose values repeat."""
    groups = [column[labels == label] for label in range(labels.max() + 1)]
    if np.unique(column, return_counts=True)[1].max() > len(column) / 10:
        return False
    return any(
        upper.mean() - lower.mean() > GAP * (lower.std() + upper.std())
        and min(len(lower), len(upper)) > len(column) / 20
        for lower, upper in itertools.pairwise(groups)
    )


def _gapped_columns(linear: np.ndarray) -> np.ndarray:
    """Return the columns whose own values fall into separate groups. If many do, the components show that too."""
    cuts = best_cuts(linear)
    clear = np.flatnonzero(cuts.gains > CLEAR_GAIN)
    gapped = [column for column in clear if _has_gap(linear[:, column], cuts.labels[:, column])]
    return np.array(gapped if len(gapped) <= min(MOST_GAPPED, linear.shape[1] - 1) else [], int)


def principal_components(linear: np.ndarray, count: int | None) -> tuple[np.ndarray, int]:
    """Return the leading components and each row's log distance from them, all standardised; and how many there are.

    By default they are those that are longer than independent columns would make any (the Marchenko–Pastur edge).
    The distance keeps contexts apart that differ only in their spread. A few columns with gaps are kept as they are,
    since a single column makes no long component.
    """
    gapped = _gapped_columns(linear) if count is None else np.zeros(0, int)
    columns = linear[:, gapped]
    linear = np.delete(linear, gapped, 1)
    left, lengths, _ = np.linalg.svd(linear, full_matrices=False)
    rank = int((lengths > 1e-9 * lengths[0]).sum())
    if count is None:
        above = int((lengths > sum(map(math.sqrt, linear.shape))).sum())
        count = max(min(above, MOST_COMPONENTS, len(linear) // ROWS_PER_COMPONENT), 1)
    kept = left[:, : min(count, rank)]
    rest = np.square(left[:, count:rank] * lengths[count:rank]).sum(1)
    distance = np.log(rest + 0.01 * rest.mean() + 1e-300)
    found = np.column_stack([columns, kept, distance] if np.ptp(distance) > 1e-6 else [columns, kept])
    return (found - found.mean(0)) / found.std(0), kept.shape[1]
