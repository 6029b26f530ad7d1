"""Agents that draw random numbers as they learn: their first weights, say, or the cells that stand for a context.

Two *realisations* of such an agent may behave very differently with the same parameters, and a subject's is unknown.
So each subject gets the best of several on the fitted trials. That choice costs ln(their number) in log evidence.
"""

import numpy as np

from torchsr.fit.likelihood import Likelihood

REALISATIONS = 64
TRIED_FIRST = 3  # to see whether they differ at all
POINTS = 12  # of the parameters, at which they are compared
ALIKE = 1e-2  # nats


def _scores(likelihood: Likelihood, points: np.ndarray, realisations: np.ndarray) -> np.ndarray:
    """Return [subject, try]. The points' first two axes and the realisations broadcast to that."""
    shape = np.broadcast_shapes(points.shape[:2], realisations.shape)
    subjects = likelihood.cohort.everyone.repeat(shape[1])
    points = np.broadcast_to(points, (*shape, points.shape[2])).reshape(len(subjects), points.shape[2])
    tried = np.broadcast_to(realisations, shape).ravel()
    return likelihood(subjects, points, False, tried).log_likelihood.reshape(shape)


def best_realisations(likelihood: Likelihood, rng: np.random.Generator) -> np.ndarray | None:
    """Improve the realisation and the parameters in turn. Return None if the realisation makes no difference."""
    if not any(part.may_be_random for part in likelihood.model.parts):
        return None
    usual = likelihood.usual_points(rng.random((POINTS, len(likelihood.names))))
    starts = np.tile(usual, (len(likelihood.cohort.counts), 1, 1))
    if np.ptp(_scores(likelihood, starts[:, :1], np.arange(TRIED_FIRST)), 1).max() < ALIKE:
        return None
    everyone, best = likelihood.cohort.everyone, np.zeros(len(starts), int)
    for _ in range(2):
        points = starts[everyone, _scores(likelihood, starts, best[:, None]).argmax(1)]
        best = _scores(likelihood, points[:, None], np.arange(REALISATIONS)).argmax(1)
    return best
