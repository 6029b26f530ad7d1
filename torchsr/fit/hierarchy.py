"""Empirical Bayes over subjects (Huys et al. 2011).

Each parameter is mapped to the whole real line, and there it has a normal distribution in each group. Expectation
maximisation fits the means and the common variance, with a Laplace approximation to each subject's posterior.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from torchsr.fit.ascent import ascend
from torchsr.fit.estimation import Estimate
from torchsr.fit.identifiability import IDLE
from torchsr.fit.likelihood import Evaluation, Likelihood
from torchsr.fit.parameters import Parameter
from torchsr.fit.screen import Screen, Screened
from torchsr.fit.search import SAME

MOST_CYCLES = 60
MOST_ROUNDS = 4  # of cycles, after each of which the subjects' other peaks are tried
SETTLED = 0.01  # the change of any mean or standard deviation at which the cycles stop
SCREENED = 64
STARTS = 4  # from those
VAGUE = 3.0  # the standard deviation of the prior on a group's mean, about the middle of the usual values
EXTREME = 12.0


def _is_share(own: Parameter) -> bool:
    return own.scale in ("linear", "rate") and own.low >= 0


def to_line(own: Parameter, value: Any) -> Any:
    if _is_share(own):
        return logit((value - own.low) / (own.high - own.low)).clip(-EXTREME, EXTREME)
    return value / own.unit if own.scale == "linear" else np.log(value)


def from_line(own: Parameter, place: Any) -> Any:
    if _is_share(own):
        return own.low + (own.high - own.low) * expit(place)
    return np.clip(place * own.unit if own.scale == "linear" else np.exp(place), own.low, own.high)


class Prior(NamedTuple):
    """On the line. The last axis is the parameter."""

    means: np.ndarray
    """[group, parameter]"""
    errors: np.ndarray
    """The means' standard errors."""
    spreads: np.ndarray


class Pooled(NamedTuple):
    estimate: Estimate
    """With each subject's most probable parameters."""
    ends: np.ndarray
    """The points at which their 95% intervals end."""
    prior: Prior
    bic: np.ndarray
    """Each subject's share of the integrated BIC."""


class _Posterior:
    """A likelihood over places on the line. Parameters that no subject's design determines stay where they are."""

    def __init__(self, likelihood: Likelihood, moving: np.ndarray, fixed: np.ndarray) -> None:
        self.likelihood, self.moving, self.fixed = likelihood, moving, fixed
        self.parameters = [own for own, used in zip(likelihood.model.free.values(), moving, strict=True) if used]
        self.low, self.high = np.array([to_line(own, np.array([own.low, own.high])) for own in self.parameters]).T

    def points(self, places: np.ndarray) -> np.ndarray:
        points = np.tile(self.fixed, (len(places), 1))
        points[:, self.moving] = np.transpose(
            [own.coordinate(from_line(own, column)) for own, column in zip(self.parameters, places.T, strict=True)]
        )
        return points

    def places(self, points: np.ndarray) -> np.ndarray:
        columns = np.moveaxis(points[..., self.moving], -1, 0)
        pairs = zip(self.parameters, columns, strict=True)
        return np.stack([to_line(own, own.value(column).clip(own.low, own.high)) for own, column in pairs], -1)

    def climb(
        self, subjects: np.ndarray, places: np.ndarray, means: np.ndarray, spreads: np.ndarray
    ) -> tuple[np.ndarray, Evaluation]:
        def evaluate(some: np.ndarray, places: np.ndarray) -> Evaluation:
            found, off = (
                self.likelihood(subjects[some], self.points(places), self.moving),
                (places - means[some]) / spreads,
            )
            slopes = (self.points(places + 1e-5) - self.points(places - 1e-5))[:, self.moving] / 2e-5
            fisher = found.fisher[:, self.moving][..., self.moving] * slopes[:, None] * slopes[..., None]
            gradient = found.gradient[:, self.moving] * slopes - off / spreads
            return Evaluation(found.log_likelihood - (off**2).sum(1) / 2, gradient, fisher + np.diag(spreads**-2))

        low, high = (np.tile(bound, (len(places), 1)) for bound in (self.low, self.high))
        precision = self.likelihood.model.precision
        found = ascend(evaluate, places, low, high, precision._replace(tolerance=max(precision.tolerance, 1e-3)))
        return found.points, found.top

    def best(self, starts: list[np.ndarray], means: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        everyone, count = self.likelihood.cohort.everyone, len(starts)
        places, found = self.climb(
            np.tile(everyone, count), np.concatenate(starts), np.tile(means, (count, 1)), spreads
        )
        rows = found.log_likelihood.reshape(count, -1).argmax(0) * len(everyone) + everyone
        return places[rows], Evaluation(*(part[rows] for part in found))


def _next_prior(
    prior: Prior, centre: np.ndarray, groups: np.ndarray, places: np.ndarray, covariances: np.ndarray
) -> Prior:
    """The means take Newton's step on the marginal likelihood, where plain EM would crawl."""
    precision, means, errors = prior.spreads**-2, prior.means.copy(), prior.errors.copy()
    informations, off = np.diag(precision) - covariances * precision * precision[:, None], places - prior.means[groups]
    for group, mean in enumerate(prior.means):
        covariance = np.linalg.inv(informations[groups == group].sum(0) + np.eye(len(mean)) / VAGUE**2)
        step = covariance @ ((off[groups == group] * precision).sum(0) + (centre - mean) / VAGUE**2)
        means[group], errors[group] = mean + step / max(2 * np.abs(step).max(), 1), np.sqrt(covariance.diagonal())
    # MacKay's (1992) form of the variance, which counts only what the data determine. One imagined subject, a whole
    # unit from the mean, keeps it from collapsing.
    known = (1 - covariances.diagonal(0, 1, 2) * precision).sum(0)
    spreads = np.sqrt(((off**2).sum(0) + 1) / ((known - len(means)).clip(0) + 1))
    return Prior(means, errors, np.sqrt(spreads * prior.spreads))


def _fit_prior(
    posterior: _Posterior, prior: Prior, centre: np.ndarray, groups: np.ndarray, places: np.ndarray
) -> tuple[Prior, np.ndarray, bool]:
    """Follow each subject's peak while the prior changes. Also return whether it came to rest."""
    gain = np.ones_like(prior.means)
    last = np.zeros_like(prior.means)
    for _ in range(MOST_CYCLES):
        places, found = posterior.best([places], prior.means[groups], prior.spreads)
        before = prior
        prior = _next_prior(prior, centre, groups, places, np.linalg.inv(found.fisher))
        step = prior.means - before.means
        gain = gain / (1 + (step * last < 0))  # a mean that swings to and fro is slowed
        last = step
        prior = prior._replace(means=before.means + gain * step)
        if max(np.abs(gain * step).max(), np.abs(prior.spreads - before.spreads).max()) < SETTLED:
            return prior, places, True
    return prior, places, False


def _challengers(posterior: _Posterior, screened: Screened, means: np.ndarray, spreads: np.ndarray) -> list[np.ndarray]:
    """Return the places of the screen's best distinct points, under a prior."""
    log_prior = -(((posterior.places(screened.points) - means[:, None]) / spreads) ** 2).sum(2) / 2
    best = screened._replace(log_likelihood=screened.log_likelihood + log_prior).best(STARTS)
    return list(posterior.places(best.points).swapaxes(0, 1))


def pool(separate: Estimate, groups: np.ndarray, seed: int = 0) -> Pooled | None:
    """Refit a model under a prior that is learned from all subjects. ``groups`` numbers theirs from 0.

    Return None if it has nothing to estimate.
    """
    likelihood = separate.likelihood
    undetermined = np.where(separate.undetermined == IDLE, "", separate.undetermined)
    if not (moving := (undetermined == "").any(0)).any():
        return None
    posterior = _Posterior(likelihood, moving, likelihood.default)
    screened = Screen(likelihood, moving, seed).everywhere(likelihood.cohort.everyone, SCREENED)
    own_best = posterior.places(separate.maximum.points)
    centre = np.array([to_line(own, np.float64(own.drawn(0.5))) for own in posterior.parameters])
    places = own_best.clip(centre - 2 * VAGUE, centre + 2 * VAGUE)
    means = np.tile(np.median(places, 0), (groups.max() + 1, 1))
    prior = Prior(means, np.zeros_like(means), np.full(len(centre), 1.5))
    places = posterior.best([places, means[groups]], means[groups], prior.spreads)[0]
    for _ in range(MOST_ROUNDS):
        prior, places, at_rest = _fit_prior(posterior, prior, centre, groups, places)
        means = prior.means[groups]
        places, followed = posterior.best([places], means, prior.spreads)
        starts = [places, means, own_best, *_challengers(posterior, screened, means, prior.spreads)]
        places, found = posterior.best(starts, means, prior.spreads)
        settled = at_rest & (found.log_likelihood < followed.log_likelihood + SAME)
        if settled.all():
            break
    margins = 1.96 * np.sqrt(np.linalg.inv(found.fisher).diagonal(0, 1, 2))
    evidence = found.log_likelihood - np.log(prior.spreads).sum() - np.linalg.slogdet(found.fisher)[1] / 2
    shared = prior.means.size + prior.spreads.size + sum(part.shared_weights for part in likelihood.model.parts)
    points = posterior.points(places)
    maximum = separate.maximum._replace(
        points=points,
        log_likelihood=likelihood.at(likelihood.cohort.everyone, points),
        settled=settled,
    )
    wide = Prior(*(np.full((*part.shape[:-1], len(moving)), np.nan) for part in prior))
    for whole, part in zip(wide, prior, strict=True):
        whole[..., moving] = part
    ends = np.stack([posterior.points(places - margins), posterior.points(places + margins)])
    bic = separate.realisation_cost - 2 * evidence + shared * np.log(likelihood.cohort.counts.sum()) / len(points)
    return Pooled(Estimate(likelihood, maximum, undetermined), ends, wide, bic)
