"""Maximum likelihood for each subject."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchsr.fit import identifiability
from torchsr.fit.data import Cohort
from torchsr.fit.identifiability import CONFOUNDED, FLAT, IDLE, INERT
from torchsr.fit.likelihood import Likelihood
from torchsr.fit.models import Model, name_of
from torchsr.fit.parameters import REALISATION
from torchsr.fit.realisations import REALISATIONS, best_realisations
from torchsr.fit.search import Maximum, search

ROUNDING = 1e-7  # nats


class Estimate(NamedTuple):
    likelihood: Likelihood
    maximum: Maximum
    undetermined: np.ndarray
    """[subject, coordinate]: the reason, or nothing."""

    def settings(self) -> dict[str, np.ndarray]:
        settings, realisations = self.likelihood.settings(self.maximum.points), self.likelihood.realisations
        return settings if realisations is None else settings | {REALISATION: realisations}

    @property
    def realisation_cost(self) -> float:
        """What AIC and BIC charge for the choice of a realisation."""
        return 0.0 if self.likelihood.realisations is None else 2 * math.log(REALISATIONS)


class Estimator:
    """A model's search begins at the best points of the models that it contains, so it never scores below them.

    A subject's fit does not depend on the other subjects.
    """

    def __init__(self, cohort: Cohort, starts: int | None, seed: int, threads: int) -> None:
        self.cohort = cohort
        self.starts = starts
        self.seed = seed
        self.threads = threads
        self._found: dict[object, Estimate] = {}

    def __call__(self, model: Model) -> Estimate:
        """The order in which a mixture names its parts makes no difference."""
        terms = {part: tuple(sorted(model.terms[part])) for part in sorted(model.terms)}
        name = name_of(terms) if terms else model.name
        if name not in self._found:
            self._found[name] = self._estimate(replace(model, name=name))
        found = self._found[name]
        likelihood = Likelihood(model, self.cohort, self.threads, found.likelihood.realisations)
        order = [found.likelihood.names.tolist().index(name) for name in likelihood.names]
        maximum = found.maximum._replace(points=found.maximum.points[:, order])
        return Estimate(likelihood, maximum, found.undetermined[:, order])

    def _seeds(self, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts that imitate simpler models, and the best that those models score."""
        model = likelihood.model
        count = len(self.cohort.counts)
        simpler = [self(other) for other in model.simpler()]
        seeds = [likelihood.points(model.imitating(own.likelihood.model, own.settings()), count) for own in simpler]
        blend = np.tile(likelihood.default, (count, 1))
        for seed in seeds:  # a part that is switched off in one seed has learning parameters in another
            blend = np.where(np.isnan(seed), blend, seed)
        seeds = [np.where(np.isnan(seed), blend, seed) for seed in seeds]
        if len(model.parts) > 1:
            seeds.append(np.mean(seeds, 0))
        floor = np.max([np.full(count, -np.inf), *(own.maximum.log_likelihood for own in simpler)], 0)
        return np.stack(seeds, 1) if seeds else blend[:, None], floor

    def _realisations(self, likelihood: Likelihood) -> np.ndarray | None:
        for simpler in likelihood.model.simpler():
            if simpler.parts:
                return self(simpler).likelihood.realisations
        return best_realisations(likelihood, np.random.default_rng(self.seed))

    def _estimate(self, model: Model) -> Estimate:
        likelihood = Likelihood(model, self.cohort, self.threads)
        likelihood.realisations = self._realisations(likelihood)
        undetermined = identifiability.by_design(likelihood)
        seeds, floor = self._seeds(likelihood)
        best = search(likelihood, self.cohort.everyone, undetermined == INERT, seeds, self.starts, self.seed)
        floor = np.minimum(floor, best.log_likelihood) - ROUNDING
        some = np.flatnonzero((undetermined == CONFOUNDED).any(1))
        starts = np.concatenate([seeds[some], best.points[some, None]], 1)
        held = search(likelihood, some, undetermined[some] != "", starts, self.starts, self.seed)
        # A bound may stop the other parameters from making up for one that is held.
        enough = held.log_likelihood > np.maximum(best.log_likelihood[some] - FLAT, floor[some])
        for old, new in zip(best, held, strict=True):
            old[some[enough]] = new[enough]
        _mark_idle(likelihood, best, undetermined, floor)
        return Estimate(likelihood, best, undetermined)


def _mark_idle(likelihood: Likelihood, best: Maximum, undetermined: np.ndarray, floor: np.ndarray) -> None:
    """Find the parameters that make no difference at the best point, and give them their defaults, one at a time."""
    columns = np.flatnonzero((undetermined == "").any(0)).tolist()
    suspects = identifiability.flat(likelihood, likelihood.cohort.everyone, best.points, columns)
    for column, suspect in zip(columns, suspects.T, strict=True):
        some = np.flatnonzero(suspect & (undetermined[:, column] == ""))
        some = some[identifiability.flat(likelihood, some, best.points[some], [column])[:, 0]]
        undetermined[some, column], points = IDLE, best.points[some]
        points[:, column] = likelihood.default[column]
        values = likelihood.at(some, points)
        kept = values >= floor[some]
        best.points[some[kept]], best.log_likelihood[some[kept]] = points[kept], values[kept]
