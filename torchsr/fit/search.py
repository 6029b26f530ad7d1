"""Finding each subject's highest likelihood.

The first round screens the whole range and climbs from the best distinct points. Each later round challenges the best
point so far, with new points from the whole range and from the lines through it. A search has *settled* when its best
climb has converged, and a challenge has found nothing higher.
"""

from typing import NamedTuple

import numpy as np

from torchsr.fit.ascent import ascend
from torchsr.fit.likelihood import IMPOSSIBLE, Evaluation, Likelihood
from torchsr.fit.screen import Screen

SAME = 0.05  # nats, between two climbs that have found one value
STARTS_PER_AXIS = 2
MOST_DEFAULT_STARTS = 8
SCREENED_PER_START = 8
STARTS_ON_LINES = 2
NEAR = 0.15  # in a screen's places: a point this near the best one is taken to be on the same peak
MET = 0.03  # in those places: a climb that is this near a higher one would only follow it
HOPELESS = 0.01  # a climb ends when its next step would make up less than this share of what it is behind
PAIRS_AT_ONCE = 1 << 18  # of climbs


class Maximum(NamedTuple):
    """A row for each subject."""

    points: np.ndarray
    log_likelihood: np.ndarray
    starts: np.ndarray
    settled: np.ndarray


def default_starts(axes: int) -> int:
    """Return the climbs of a first round, for so many parameters of learning."""
    return min(max(STARTS_PER_AXIS * axes, 1), MOST_DEFAULT_STARTS)


class _Search:
    """For subjects who have the same ``moving`` coordinates. The others stay at their defaults."""

    def __init__(self, likelihood: Likelihood, moving: np.ndarray, starts: int, seed: int) -> None:
        self.likelihood = likelihood
        self.moving = moving
        self.starts = starts
        self.low = np.where(moving, likelihood.low, likelihood.default)
        self.high = np.where(moving, likelihood.high, likelihood.default)
        self.screen = Screen(likelihood, moving, seed)

    def _climb(self, subjects: np.ndarray, starts: np.ndarray) -> Maximum:
        """Return the best end of each subject's climbs. ``starts`` is [subject, start, coordinate]."""
        count = starts.shape[1]
        owners = subjects.repeat(count)

        def evaluate(some: np.ndarray, points: np.ndarray) -> Evaluation:
            return self.likelihood(owners[some], points, self.moving)

        def least_gains(some: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
            others = some[:, None] // count * count + np.arange(count)
            behind = values[others] - values[some, None]
            places = self.screen.places_of(points)
            distances = np.abs(places[others] - places[some, None]).max(2, initial=0)
            met = ((behind > 0) & (distances < MET)).any(1)
            return np.where(met, np.inf, HOPELESS * behind.max(1))

        points = starts.reshape(len(owners), len(self.low))
        low, high = (np.broadcast_to(bound, points.shape) for bound in (self.low, self.high))
        found = ascend(evaluate, points, low, high, self.likelihood.model.precision, least_gains)
        values = found.top.log_likelihood
        best = values.reshape(-1, count).argmax(1) + count * np.arange(len(subjects))
        return Maximum(found.points[best], values[best], np.full(len(best), count), found.converged[best])

    def _from_everywhere(self, subjects: np.ndarray, starts: int) -> np.ndarray:
        count = 1 << (SCREENED_PER_START * starts - 1).bit_length()  # a Sobol sequence is even in powers of 2
        return self.screen.everywhere(subjects, count).best(starts).points

    def _from_lines(self, subjects: np.ndarray, centres: np.ndarray, values: np.ndarray) -> np.ndarray:
        lines = self.screen.through(subjects, centres)
        distances = np.linalg.norm(lines.places - self.screen.places_of(centres[:, None]), axis=2)
        lines.log_likelihood[(distances < NEAR) & (lines.log_likelihood < values[:, None])] = IMPOSSIBLE
        return lines.best(STARTS_ON_LINES).points

    def run(self, subjects: np.ndarray, seeds: np.ndarray) -> Maximum:
        if not len(self.screen.axes):  # with the values given, the likelihood has one maximum
            return self._climb(subjects, seeds)
        found = self._climb(subjects, np.concatenate([seeds, self._from_everywhere(subjects, self.starts)], 1))
        found.settled[:] = False
        for challenge in range(self.likelihood.model.precision.challenges):
            if found.settled.all():
                break
            some = np.flatnonzero(~found.settled)
            starts = [
                found.points[some, None],
                self._from_lines(subjects[some], found.points[some], found.log_likelihood[some]),
                self._from_everywhere(subjects[some], -(-self.starts * (1 + challenge) // 2)),
            ]
            again = self._climb(subjects[some], np.concatenate(starts, 1))
            found.settled[some] = again.settled & (again.log_likelihood < found.log_likelihood[some] + SAME)
            found.points[some] = again.points
            found.log_likelihood[some] = again.log_likelihood
            found.starts[some] += again.starts - 1
        return found


def search(
    likelihood: Likelihood, subjects: np.ndarray, held: np.ndarray, seeds: np.ndarray, starts: int | None, seed: int
) -> Maximum:
    """``held`` is [subject, coordinate], and marks those that stay at their defaults.

    The first round also climbs from the ``seeds``, which are [subject, start, coordinate].
    """
    count = len(subjects)
    found = Maximum(np.zeros(held.shape), np.zeros(count), np.zeros(count, int), np.zeros(count, bool))
    for pattern in np.unique(held, axis=0):
        alike = np.flatnonzero((held == pattern).all(1))
        climbs = starts or default_starts(int((~pattern & ~likelihood.is_weight).sum()))
        size = max(PAIRS_AT_ONCE // (climbs + seeds.shape[1] + STARTS_ON_LINES) ** 2, 1)
        for some in np.split(alike, range(size, len(alike), size)):
            own = _Search(likelihood, ~pattern, climbs, seed).run(subjects[some], seeds[some])
            for whole, part in zip(found, own, strict=True):
                whole[some] = part
    return found
