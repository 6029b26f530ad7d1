"""Fitting one model after another to the same subjects."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchsr.core.threads import cores
from torchsr.fit.data import Cohort
from torchsr.fit.estimation import Estimator
from torchsr.fit.fits import Fit, fits_of
from torchsr.fit.hierarchy import Prior, pool
from torchsr.fit.likelihood import Likelihood
from torchsr.fit.models import Model
from torchsr.fit.search import default_starts
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.forecast import Stopwatch

TIMED = 64  # subjects
EVALUATIONS = 20  # that a start usually takes, with its share of the screens and of the later rounds


class Fitter:
    def __init__(self, cohort: Cohort, names: Sequence[str], groups: Mapping[str, str], options: ChoiceOptions) -> None:
        self.cohort, self.names, self.options, self.threads = cohort, names, options, options.threads or cores()
        self.fitted = cohort.without_held_out(options.held_out)
        self.estimator = Estimator(self.fitted, options.starts, options.seed, self.threads)
        self.groups = list(dict.fromkeys(groups.get(name, "") for name in names))
        """In the order of the table. Subjects without a group have an empty label."""
        self.group_of = np.array([self.groups.index(groups.get(name, "")) for name in names])
        self.priors: dict[str, Prior] = {}
        """By model, from a hierarchical fit."""

    def expected_seconds(self, model: Model) -> float:
        """Time a few subjects' evaluations, from which all the searches are made."""
        likelihood, some = Likelihood(model, self.fitted, self.threads), self.fitted.everyone[:TIMED]
        with (stopwatch := Stopwatch()).running():
            began = stopwatch()
            likelihood(some, np.tile(likelihood.default, (len(some), 1)))
        starts = 1 + (self.options.starts or default_starts(int((~likelihood.is_weight).sum())))
        return (stopwatch() - began) * len(self.names) / len(some) * starts * EVALUATIONS

    def fit(self, model: Model) -> dict[str, Fit]:
        """Return each subject's fit, by name."""
        separate = self.estimator(model)
        pooled = pool(separate, self.group_of, self.options.seed) if self.options.hierarchical else None
        if pooled is None:
            return dict(zip(self.names, fits_of(separate, self.cohort), strict=True))
        self.priors[model.name] = pooled.prior
        fits = zip(self.names, fits_of(pooled.estimate, self.cohort, pooled.ends), pooled.bic.tolist(), strict=True)
        return {name: fit._replace(bic=bic) for name, fit, bic in fits}
