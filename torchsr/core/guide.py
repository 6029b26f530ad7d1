"""Guided walks, for models that learn their maps before they act."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Tour(NamedTuple):
    """What an agent senses as it is led about; each has an entry per step."""

    observations: np.ndarray
    rewards: np.ndarray
    """The reward that came with the observation."""
    actions: np.ndarray
    """The action taken after it."""


class Guide(ABC):
    """The experimenter of a world with reward wells. A guide leads the way, but never tells the agent its state.

    An observation is ``view + views * cue``. Guides that lead alike must compare equal.
    """

    views: int
    cues: int
    well_view: int
    """What is seen at a well."""
    wells: int
    opposites: tuple[tuple[int, int], ...]
    """Pairs of actions of which the second undoes the first."""

    @property
    @abstractmethod
    def rules(self) -> int:
        """How many rules the lessons teach."""

    @staticmethod
    @abstractmethod
    def tour(rng: np.random.Generator) -> Tour:
        """Lead the agent over the whole world, without cues or rewards."""

    @abstractmethod
    def lessons(self, rng: np.random.Generator, visits: int, accuracy: float) -> Tour:
        """Lead the agent from well to well: to the one that pays with chance ``accuracy``, otherwise to any."""
