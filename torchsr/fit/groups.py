"""How a parameter differs between two groups of subjects."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from torchsr.fit.hierarchy import from_line
from torchsr.fit.parameters import Parameter

DRAWS = 20_000


class Difference(NamedTuple):
    """The second group's value less the first's, with its 95% interval. That is NaN if the groups are too small."""

    difference: float
    low: float
    high: float


def between_estimates(first: np.ndarray, second: np.ndarray) -> Difference:
    """Return the median difference between two subjects (Hodges and Lehmann 1963). Wild estimates cannot sway it."""
    differences = np.sort(np.subtract.outer(second, first), axis=None)
    pairs = len(differences)
    outside = int(np.floor(pairs / 2 - 0.5 - 1.96 * np.sqrt(pairs * (len(first) + len(second) + 1) / 12)))
    ends = differences[[outside, -1 - outside]] if outside >= 0 else np.full(2, np.nan)
    return Difference(float(np.median(differences)), *ends.tolist())


def between_means(parameter: Parameter, means: np.ndarray, errors: np.ndarray, subjects: int) -> Difference:
    """Return the difference between two groups' typical subjects, from a hierarchical fit's means and their errors."""
    typical = from_line(parameter, means)
    noise = stats.t(max(subjects - 2, 1)).rvs((DRAWS, 2), np.random.default_rng(0))
    drawn = np.diff(from_line(parameter, means + errors * noise))
    return Difference(float(typical[1] - typical[0]), *np.quantile(drawn, [0.025, 0.975]).tolist())
