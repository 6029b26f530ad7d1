"""Means over agents, with their intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Interval(NamedTuple):
    mean: float
    margin: float
    """Half of the interval, over agents."""

    def __str__(self) -> str:
        return f"{self.mean:.2f} ± {self.margin:.2f}"


def margins(per_agent: np.ndarray, level: float = 0.95) -> np.ndarray:
    """Return half of Student's interval for the mean over the first axis."""
    agents = len(per_agent)
    return np.asarray(stats.t.ppf((1 + level) / 2, agents - 1) * per_agent.std(0, ddof=1) / np.sqrt(agents))


def interval(per_agent: np.ndarray, level: float = 0.95) -> Interval:
    return Interval(float(per_agent.mean()), float(margins(per_agent, level)))
