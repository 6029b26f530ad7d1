"""Which parameters a subject's choices cannot determine."""

from collections.abc import Sequence

import numpy as np

from torchsr.fit.likelihood import Likelihood
from torchsr.fit.parameters import HABITS, plain

FLAT = 0.05  # nats, over a parameter's whole range
PROBES = 3  # the points at which a parameter's effect is looked for

INERT, CONFOUNDED, IDLE = "inert", "confounded", "idle"
"""It changes no choice's probability; or only as others do too; or not at the best values of the others."""


def unidentified(fisher: np.ndarray, order: Sequence[int], noise: np.ndarray, aliased: float) -> np.ndarray:
    """Return [subject, coordinate]: the reason why it is not determined, if any, from [subject, probe, ·, ·].

    A coordinate is determined if its slopes are no combination of those that come before it in ``order``, at any of
    the probes (Rothenberg 1971, Econometrica 39, 577). They may miss one by a share ``aliased`` of their length.
    """
    squares, left = fisher.diagonal(0, 2, 3), fisher.copy()
    lost, least = np.zeros(squares.shape, bool), noise[:, None] ** 2
    for k in order:
        own = left[..., k, k]
        lost[..., k] = own <= np.maximum(aliased**2 * squares[..., k], least)
        left = (
            left - left[..., k, None] * (left[..., k, :] / np.where(lost[..., k], np.inf, own)[..., None])[..., None, :]
        )
    reasons = np.where((squares > least[..., None]).any(1), CONFOUNDED, INERT)
    return np.where(lost[np.arange(len(lost)), lost.sum(2).argmin(1)], reasons, "")


def by_design(likelihood: Likelihood) -> np.ndarray:
    """Return ``unidentified``. Of parameters that act alike, habits and temperatures are kept first, γ and λ last."""
    names, cohort, precision = likelihood.names, likelihood.cohort, likelihood.model.precision
    ranks = dict.fromkeys(HABITS, 0) | {"temperature": 1, "second_temperature": 1, "gamma": 3, "trace_lambda": 4}
    order = sorted(range(len(names)), key=lambda k: ranks.get(plain(names[k]), 2))
    probes = likelihood.usual_points(np.random.default_rng(0).random((PROBES, len(names))))  # whatever the fit's seed
    fisher = likelihood(cohort.everyone.repeat(PROBES), np.tile(probes, (len(cohort.counts), 1))).fisher
    fisher = fisher.reshape(len(cohort.counts), PROBES, len(names), len(names))
    return unidentified(fisher, order, precision.noise * np.sqrt(cohort.counts), 10 * precision.step)


def flat(likelihood: Likelihood, subjects: np.ndarray, points: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """Return [point, column]: whether the likelihood is the same at the coordinate's default and at its bounds."""
    others = np.stack([likelihood.default, likelihood.low, likelihood.high])
    tried = points[:, None].repeat(1 + len(others) * len(columns), 1)
    for place, column in enumerate(columns):
        tried[:, 1 + place * len(others) : 1 + (place + 1) * len(others), column] = others[:, column]
    values = likelihood.at(
        subjects.repeat(tried.shape[1]), tried.reshape(len(points) * tried.shape[1], points.shape[1])
    )
    values = values.reshape(tried.shape[:2])
    return np.asarray(
        np.abs(values[:, 1:] - values[:, :1]).reshape(len(points), len(columns), len(others)).max(2) < FLAT
    )
