"""Screening the whole range of a model's learning parameters, to find where climbs should begin.

The temperatures and habits need no screen: for given action values, their best values are a regression away.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from torchsr.fit.likelihood import Likelihood

MARGIN = 0.07  # the share of the points that lie on each bound, where many maxima are
ON_A_LINE = 8
APART = 0.3  # in places, between two points that count as distinct


class Screened(NamedTuple):
    """The first two axes are [subject, point]."""

    places: np.ndarray
    """From 0 to 1, along each screened axis."""
    points: np.ndarray
    log_likelihood: np.ndarray

    def best(self, count: int) -> "Screened":
        """Return the best points, each at least ``APART`` from the better ones, as long as there are any."""
        rows = np.arange(len(self.points))
        scores = self.log_likelihood.copy()
        crowded = np.zeros(scores.shape, bool)
        chosen = []
        for _ in range(min(count, scores.shape[1])):
            free = np.where(crowded, -np.inf, scores)
            best = np.where(np.isfinite(free).any(1), free.argmax(1), scores.argmax(1))
            crowded |= np.linalg.norm(self.places - self.places[rows, best, None], axis=2) < APART
            scores[rows, best] = -np.inf
            chosen.append(best)
        return Screened(*(own[rows[:, None], np.transpose(chosen)] for own in self))


class Screen:
    """Its *axes* are the ``moving`` parameters of learning. All subjects get the same points."""

    def __init__(self, likelihood: Likelihood, moving: np.ndarray, seed: int) -> None:
        self.likelihood = likelihood
        self.moving = moving
        self.axes = np.flatnonzero(moving & ~likelihood.is_weight)
        self.parameters = [likelihood.model.free[name] for name in likelihood.names[self.axes]]
        self.sequence = qmc.Sobol(max(len(self.axes), 1), seed=seed)

    def _profiled(self, subjects: np.ndarray, places: np.ndarray, points: np.ndarray) -> Screened:
        owners = subjects.repeat(points.shape[1])
        best, scores = self.likelihood.profile(owners, points.reshape(len(owners), -1), self.moving)
        return Screened(places, best.reshape(points.shape), scores.reshape(points.shape[:2]))

    def everywhere(self, subjects: np.ndarray, count: int) -> Screened:
        """Try the next points of a Sobol sequence, which fill the gaps between the earlier ones."""
        places = ((self.sequence.random(count) - MARGIN) / (1 - 2 * MARGIN)).clip(0, 1)
        points = np.tile(self.likelihood.default, (count, 1))
        for number, (axis, parameter) in enumerate(zip(self.axes, self.parameters, strict=True)):
            points[:, axis] = parameter.screened(places[:, number])
        each = len(subjects), 1, 1
        return self._profiled(subjects, np.tile(places, each), np.tile(points, each))

    def places_of(self, points: np.ndarray) -> np.ndarray:
        grid = np.linspace(0, 1, 121)
        places = points[..., self.axes]
        for number, parameter in enumerate(self.parameters):
            places[..., number] = np.interp(places[..., number], parameter.screened(grid), grid)
        return places

    def through(self, subjects: np.ndarray, centres: np.ndarray) -> Screened:
        """Try a line through each subject's point along each axis, from bound to bound."""
        points = centres[:, None, None].repeat(len(self.axes), 1).repeat(ON_A_LINE, 2)
        for number, (axis, parameter) in enumerate(zip(self.axes, self.parameters, strict=True)):
            points[:, number, :, axis] = parameter.screened(np.linspace(0, 1, ON_A_LINE))
        points = points.reshape(len(subjects), -1, centres.shape[1])
        return self._profiled(subjects, self.places_of(points), points)
