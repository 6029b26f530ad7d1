"""A part of a model: something that learns action values from a subject's choices."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from torchsr.fit.data import Cohort
from torchsr.fit.parameters import Parameter, Settings


class Precision(NamedTuple):
    """How finely a search can work, given the rounding in a part's values."""

    step: float
    """Of the differences that give slopes."""
    noise: float
    """In such a slope."""
    tolerance: float
    """The gain in nats at which a search stops."""
    iterations: int
    challenges: int
    """The most rounds that follow a search's first."""


DOUBLE = Precision(step=1e-6, noise=1e-8, tolerance=1e-5, iterations=200, challenges=6)
SINGLE = Precision(step=1e-3, noise=1e-3, tolerance=2e-3, iterations=30, challenges=3)


class Part(ABC):
    name: str
    parameters: Mapping[str, Parameter]
    """Those of learning that are fitted by default."""
    extras: Mapping[str, Parameter] = {}
    """Those that are fitted on request, as in ``q-learning+forgetting``."""
    temperatures: tuple[str, ...] = ("temperature",)
    """One, or one for a trial's first choice and one for the later ones. None if its values are log-probabilities."""
    coldest = 1e-4
    """The lowest temperature, in units of the largest reward."""
    reads_temperature = False
    """Its values may depend on the temperature."""
    may_be_random = False
    """Its values may depend on its realisation."""
    shared_weights = 0
    """How many numbers were fitted to all subjects together."""
    precision = DOUBLE
    at_once: int | None = None
    """How many of its copies fit in memory, if it runs them side by side. If not, threads share them out."""

    def replay(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        """Write each copy's values as [copy, choice, action], and if it has any, its prediction errors."""
        if not cohort.choices.reset.any():
            self.follow(cohort, subjects, settings, values, errors)
            return
        sessions, bounds = cohort.sessions()
        for number in range(np.diff(bounds)[subjects].max()):
            copies = np.flatnonzero(bounds[subjects] + number < bounds[subjects + 1])
            copies = copies[sessions.counts[bounds[subjects[copies]] + number] > 0]
            if not len(copies):
                break
            own = bounds[subjects[copies]] + number
            used = np.arange(sessions.counts[own].max()) < sessions.counts[own, None]
            own_values = np.empty((*used.shape, values.shape[2]))
            own_errors = np.empty(used.shape)
            self.follow(sessions, own, {name: settings[name][copies] for name in settings}, own_values, own_errors)
            copy, time = np.nonzero(used)
            offsets = sessions.firsts[own] - cohort.firsts[subjects[copies]]
            values[copies[copy], offsets[copy] + time] = own_values[used]
            errors[copies[copy], offsets[copy] + time] = own_errors[used]

    @abstractmethod
    def follow(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        """The same, for choices that one learner makes from the first to the last, with no reset among them."""

    def without(self, extra: str, settings: Settings) -> np.ndarray | float:
        """Return the value at which an extra changes nothing."""
        return self.extras[extra].default
