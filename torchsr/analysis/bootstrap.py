"""Percentile bootstrap over agents, and the measures of Agarwal et al. (2021) for comparing learners."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

RESAMPLES, FEWEST_RESAMPLES, DRAWS = 2000, 200, 20_000_000
DRAWS_AT_ONCE = 2_000_000

Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From each agent's values and [resample, agent] counts, to a result per resample."""


class Estimate(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """NaN values are left out; where all are, so is the result."""
    present = counts @ ~np.isnan(values)
    return np.asarray(counts @ np.nan_to_num(values) / np.where(present > 0, present, np.nan))


def interquartile_mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    order = values.argsort()
    edges = np.pad(counts[:, order].cumsum(1) / len(values), ((0, 0), (1, 0))).clip(0.25, 0.75)
    return np.asarray(2 * np.diff(edges) @ values[order])


def wins(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return 1 for each pair of agents in which the first is the higher, and a half for a tie."""
    return np.asarray((1 + np.sign(first - second)) / 2)


def estimate(values: np.ndarray, statistic: Statistic = mean, seed: int = 0) -> Estimate:
    """Return a statistic of [agent, ...] and its 95% interval. One seed resamples equally many agents alike."""
    agents, rng = len(values), np.random.default_rng(seed)
    resamples, rows = min(max(DRAWS // agents, FEWEST_RESAMPLES), RESAMPLES), max(DRAWS_AT_ONCE // agents, 1)
    found = []
    for first in range(0, resamples, rows):
        size = min(rows, resamples - first)
        picks = rng.integers(agents, size=(size, agents)) + agents * np.arange(size)[:, None]
        found.append(
            statistic(values, np.bincount(picks.ravel(), minlength=picks.size).reshape(size, -1).astype(float))
        )
    point, spread = statistic(values, np.ones((1, agents)))[0], np.concatenate(found)
    low, high = np.quantile(np.where(np.isnan(spread), point, spread), [0.025, 0.975], axis=0)
    return Estimate(point, np.minimum(low, point), np.maximum(high, point))
