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

    @abstractmethod
    def replay(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        """Write each copy's values as [copy, choice, action], and if it has any, its prediction errors."""

    def without(self, extra: str, settings: Settings) -> np.ndarray | float:
        """Return the value at which an extra changes nothing."""
        return self.extras[extra].default
