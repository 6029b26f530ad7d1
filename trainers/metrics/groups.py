"""Sums that are kept for each setting of a sweep. They have the settings on their second axis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Groups:
    """The settings of a chunk's agents. Agent k of a run has setting k mod ``settings``."""

    first: int
    agents: int
    settings: int = 1

    @property
    def count(self) -> int:
        """How many settings the chunk has. Its own agent j belongs to group j mod ``count``."""
        return min(self.agents, self.settings)

    def in_run(self, sums: np.ndarray) -> np.ndarray:
        """Return a chunk's sums by the settings of the run. Sums that a checkpoint holds only pooled stay so."""
        if sums.shape[1] != self.count:
            return sums
        found = np.zeros((len(sums), self.settings, *sums.shape[2:]))
        found[:, (self.first + np.arange(self.count)) % self.settings] = sums
        return found


def pooled(sums: np.ndarray) -> np.ndarray:
    return np.asarray(sums.sum(1, keepdims=True))


def added(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Add two chunks' sums row by row. One may have fewer rows, and if either is pooled, so is the result."""
    if one.shape[1] != other.shape[1]:
        one = pooled(one)
        other = pooled(other)
    shorter, longer = sorted((one, other), key=len)
    return np.concatenate([longer[: len(shorter)] + shorter, longer[len(shorter) :]])
