"""Q-learners in bandits, simulated in numpy with no code of the fit's."""

import numpy as np
import pandas as pd

TASKS = ("reversal", "drift", "offers", "points")
DRIFT = 0.05
REVERSED_EVERY = 40  # trials


def learning_rates(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw them from 0.001 to 1, evenly on a log scale."""
    return np.asarray(10 ** rng.uniform(-3, 0, count))


def inverse_temperatures(rates: np.ndarray, trials: int, rng: np.random.Generator) -> np.ndarray:
    """A slow learner's values stay small, so its choices show them only at a low temperature."""
    reached = 1 - (1 - rates) ** (trials / 4)
    return np.asarray(rng.uniform(1.5, 10, len(rates)) / reached)


def _mean_rewards(task: str, trials: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return [trial, subject, arm]."""
    if task == "reversal":
        better = np.arange(trials)[:, None, None] // REVERSED_EVERY % 2 == np.arange(2)
        return np.where(better, 0.8, 0.2).repeat(count, 1)
    if task == "drift":
        walks = rng.random((count, 3)) + DRIFT * rng.standard_normal((trials, count, 3)).cumsum(0)
        return np.asarray(np.abs((walks + 1) % 2 - 1))
    return rng.uniform(0.2, 0.8, (1, count, 4)).repeat(trials, 0)


def bandit_table(task: str, rates: np.ndarray, trials: int = 200, seed: int = 0) -> pd.DataFrame:
    """Return a row for each trial of a subject for each rate.

    ``reversal`` has two arms that swap their probabilities, and ``drift`` three whose probabilities wander. ``offers``
    and ``points`` offer two of four arms, in the columns ``left`` and ``right``; ``points`` pays up to about 100.
    The column ``even`` is what a choice at random would earn on average.
    """
    rng = np.random.default_rng(seed)
    each = np.arange(len(rates))
    means = _mean_rewards(task, trials, len(rates), rng)
    betas = inverse_temperatures(rates, trials, rng)
    repeat = rng.uniform(-0.3, 1, len(rates))
    values = np.zeros_like(means[0])
    last = np.zeros(values.shape)
    scale = 100 if task == "points" else 1
    rows = []
    for trial in range(trials):
        row = {"subject": each, "trial": trial}
        offered = np.ones(values.shape, bool)
        if task in ("offers", "points"):
            order = rng.random(values.shape).argsort(1)
            offered[each[:, None], order[:, 2:]] = False
            row |= {"left": order[:, 0] + 10, "right": order[:, 1] + 10}
        logits = betas[:, None] * values + repeat[:, None] * last + rng.gumbel(size=values.shape)
        action = np.where(offered, logits, -np.inf).argmax(1)
        mean = means[trial, each, action]
        reward = rng.normal(mean, 0.1).round(2) if task == "points" else 1.0 * (rng.random(len(each)) < mean)
        values[each, action] += rates * (reward - values[each, action])
        last = np.eye(means.shape[2])[action]
        even = means[trial].mean(1, where=offered)
        rows.append(pd.DataFrame(row | {"action": action + 10, "reward": scale * reward, "even": scale * even}))
    return pd.concat(rows).sort_values(["subject", "trial"], ignore_index=True)
