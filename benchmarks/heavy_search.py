"""Two slow searches that use no screen, as a reference for the search of ``fit choices``."""

import numpy as np

from torchsr.fit.ascent import ascend
from torchsr.fit.likelihood import Likelihood

CROSSOVER = 0.9


def _anywhere(likelihood: Likelihood, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each learning parameter and temperature is, by a coin, a usual value or anywhere in its range."""
    shape = count, len(likelihood.names)
    usual = likelihood.usual_points(rng.random(shape))
    habits = np.array([own.low < 0 for own in likelihood.model.free.values()])
    return np.where(habits | (rng.random(shape) < 0.5), usual, rng.uniform(likelihood.low, likelihood.high, shape))


def by_climbing(likelihood: Likelihood, starts: int, rng: np.random.Generator) -> np.ndarray:
    """Return each subject's best log-likelihood from random starts, every one of which is climbed to its end."""
    subjects = likelihood.cohort.everyone.repeat(starts)
    points = _anywhere(likelihood, len(subjects), rng)
    low, high = (np.broadcast_to(bound, points.shape) for bound in (likelihood.low, likelihood.high))
    found = ascend(lambda some, at: likelihood(subjects[some], at), points, low, high, likelihood.model.precision)
    return np.asarray(found.top.log_likelihood.reshape(-1, starts).max(1))


def by_evolution(likelihood: Likelihood, size: int, generations: int, rng: np.random.Generator) -> np.ndarray:
    """Return each subject's best log-likelihood by differential evolution (rand/1/bin), which needs no slopes."""
    subjects = likelihood.cohort.everyone.repeat(size)
    points = _anywhere(likelihood, len(subjects), rng)
    scores = likelihood.at(subjects, points)
    for _ in range(generations):
        base, one, other = points[subjects * size + rng.integers(size, size=(3, len(subjects)))]
        mutants = base + rng.uniform(0.3, 0.8, (len(subjects), 1)) * (one - other)
        trials = np.where(rng.random(points.shape) < CROSSOVER, mutants, points).clip(likelihood.low, likelihood.high)
        reached = likelihood.at(subjects, trials)
        better = reached > scores
        points[better] = trials[better]
        scores[better] = reached[better]
    return np.asarray(scores.reshape(-1, size).max(1))
