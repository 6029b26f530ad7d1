"""Subjects of the two-step task (Daw et al. 2011), simulated by a numpy hybrid that shares no code with the fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

COMMON, DRIFT, LOWEST, HIGHEST = 0.7, 0.025, 0.25, 0.75


def two_step_table(
    w: np.ndarray,
    trials: int = 200,
    seed: int = 0,
    rate: Any = 0.5,
    beta: Any = 5.0,
    trace: Any = 1.0,
    repeat: Any = 0.0,
) -> pd.DataFrame:
    """Return a row for each trial of a subject for each ``w``. The column ``chance`` is that of the trial's choices."""
    rng, each, rows = np.random.default_rng(seed), np.arange(len(w)), []
    first, second, last = np.zeros((len(w), 2)), np.zeros((len(w), 2, 2)), np.zeros(len(w))
    paying = rng.uniform(LOWEST, HIGHEST, second.shape)
    for trial in range(trials):
        planned = (2 * COMMON - 1) * np.diff(second.max(2))[:, 0]
        p1 = expit(beta * (w * planned + (1 - w) * np.diff(first)[:, 0]) + repeat * last)
        one = (rng.random(len(w)) < p1).astype(int)
        state = np.where(rng.random(len(w)) < COMMON, one, 1 - one)
        p2 = expit(beta * np.diff(second[each, state])[:, 0])
        two = (rng.random(len(w)) < p2).astype(int)
        reward = (rng.random(len(w)) < paying[each, state, two]).astype(int)
        error = reward - second[each, state, two]
        first[each, one] += rate * (second[each, state, two] - first[each, one] + trace * error)
        second[each, state, two] += rate * error
        paying, last = paying + DRIFT * rng.standard_normal(paying.shape), 2.0 * one - 1
        paying = HIGHEST - np.abs(HIGHEST - LOWEST - np.abs(paying - LOWEST))
        chance = np.where(one, p1, 1 - p1) * np.where(two, p2, 1 - p2)
        rows.append([each, each * 0 + trial, one, state, two, reward, chance])
    names = "subject", "trial", "choice1", "state2", "choice2", "reward", "chance"
    return pd.DataFrame(
        {name: np.ravel(column, "F") for name, column in zip(names, zip(*rows, strict=True), strict=True)}
    )
