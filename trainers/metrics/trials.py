"""Results by trial and by phase, added up as the episodes finish."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from torchsr.core.kernels.jit import inline, kernel
from torchsr.core.phases import Phase
from torchsr.core.schedule import CORRECT, JUDGED, MET
from torchsr.trainers.train.backends.runner import Episodes

MOST_EPISODES = 100_000  # of a phase that are kept one by one
BY_EPISODE = ("steps", "return", "correct")
BY_PHASE = (*BY_EPISODE, "episodes", "reached_criterion", "trials_to_criterion")
_STEPS, _RETURN, _CORRECT, _EPISODES, _REACHED, _TRIALS = range(len(BY_PHASE))
_JUDGED, _PHASE = _TRIALS, _TRIALS + 1  # an agent's running sums have these two columns in place of the last
MOMENTS = 3  # how many agents, their sum, and their sum of squares
TRIAL_SUMS = ("by_episode", "lengths", "by_phase", "running")


@inline
def _count(moments: np.ndarray, row: int, metric: int, value: float) -> None:
    moments[row, metric, 0] += 1
    moments[row, metric, 1] += value
    moments[row, metric, 2] += value * value


@inline
def _end_phase(running: np.ndarray, agent: int, by_phase: np.ndarray) -> None:
    phase, episodes = int(running[agent, _PHASE]), running[agent, _EPISODES]
    if episodes:
        _count(by_phase, phase, _STEPS, running[agent, _STEPS] / episodes)
        _count(by_phase, phase, _RETURN, running[agent, _RETURN] / episodes)
        if running[agent, _JUDGED]:
            _count(by_phase, phase, _CORRECT, running[agent, _CORRECT] / running[agent, _JUDGED])
        _count(by_phase, phase, _EPISODES, episodes)
        _count(by_phase, phase, _REACHED, running[agent, _REACHED])
        if running[agent, _REACHED]:
            _count(by_phase, phase, _TRIALS, episodes)
    for column in range(running.shape[1]):
        running[agent, column] = 0


@kernel
def _end_all(running: np.ndarray, by_phase: np.ndarray) -> None:
    for agent in range(len(running)):
        _end_phase(running, agent, by_phase)


@kernel
def _lengthen(records: np.ndarray, counts: np.ndarray, running: np.ndarray, lengths: np.ndarray) -> None:
    first = 0
    for agent in range(len(counts)):
        phase, episodes = int(running[agent, _PHASE]), int(running[agent, _EPISODES])
        for index in range(first, first + counts[agent]):
            episodes = episodes + 1 if records[index].phase == phase else 1
            phase = records[index].phase
            lengths[phase] = max(lengths[phase], min(episodes, MOST_EPISODES))
        first += counts[agent]


@kernel
def _add_up(
    records: np.ndarray,
    counts: np.ndarray,
    running: np.ndarray,
    firsts: np.ndarray,
    by_episode: np.ndarray,
    by_phase: np.ndarray,
) -> None:
    first = 0
    for agent in range(len(counts)):
        for index in range(first, first + counts[agent]):
            record = records[index]
            if record.phase != running[agent, _PHASE]:
                _end_phase(running, agent, by_phase)
                running[agent, _PHASE] = record.phase
            steps, total = np.float64(record.steps), np.float64(record.total_reward)
            judged, correct = record.verdict & JUDGED > 0, np.float64(record.verdict & CORRECT > 0)
            if running[agent, _EPISODES] < MOST_EPISODES:
                row = firsts[record.phase] + int(running[agent, _EPISODES])
                _count(by_episode, row, _STEPS, steps)
                _count(by_episode, row, _RETURN, total)
                if judged:
                    _count(by_episode, row, _CORRECT, correct)
            running[agent, _STEPS] += steps
            running[agent, _RETURN] += total
            running[agent, _CORRECT] += correct
            running[agent, _EPISODES] += 1
            running[agent, _JUDGED] += judged
            running[agent, _REACHED] = record.verdict & MET > 0
        first += counts[agent]


class Trials:
    """One chunk's sums. Their size grows with the longest agent's episodes, and not with the population's."""

    def __init__(self, agents: int, phases: int) -> None:
        self.by_episode = np.zeros((0, len(BY_EPISODE), MOMENTS))
        """The episodes of one phase after those of another."""
        self.lengths = np.zeros(phases, dtype=np.int64)
        """How many rows of that each phase has."""
        self.by_phase = np.zeros((phases, len(BY_PHASE), MOMENTS))
        """Over the agents that have gone on to a later phase."""
        self.running = np.zeros((agents, _PHASE + 1))
        """Each agent's sums in the phase of its last episode."""

    def _make_room(self, lengths: np.ndarray) -> None:
        if (lengths != self.lengths).any():
            places = np.repeat(self.lengths.cumsum(), lengths - self.lengths)
            self.by_episode, self.lengths = np.insert(self.by_episode, places, 0, axis=0), lengths

    def add(self, episodes: Episodes) -> None:
        lengths = self.lengths.copy()
        _lengthen(episodes.records, episodes.counts, self.running, lengths)
        self._make_room(lengths)
        firsts = lengths.cumsum() - lengths
        _add_up(episodes.records, episodes.counts, self.running, firsts, self.by_episode, self.by_phase)

    def absorb(self, other: "Trials") -> None:
        """Add a finished chunk, whose agents count in the phase that they have reached."""
        self._make_room(np.maximum(self.lengths, other.lengths))
        shifts = (self.lengths.cumsum() - self.lengths) - (other.lengths.cumsum() - other.lengths)
        self.by_episode[np.arange(len(other.by_episode)) + np.repeat(shifts, other.lengths)] += other.by_episode
        self.by_phase += other.by_phase
        _end_all(other.running.copy(), self.by_phase)


class Means(NamedTuple):
    """Over agents, with 95% intervals. The mean is NaN where ``n`` is 0, and one agent gives no bounds."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n: np.ndarray


def means_of(moments: np.ndarray, binary: bool = False, share: bool = False) -> Means:
    """Return Student's intervals, or Wilson's where each agent gives 0 or 1, so that agreement is not certainty."""
    n, total, squares = moments.T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = centre = total / n
        if binary:
            pull = ndtri(0.975) ** 2 / n
            centre = (mean + pull / 2) / (1 + pull)
            margin = np.sqrt(pull * (mean * (1 - mean) + pull / 4)) / (1 + pull)
        else:
            spread = np.where(squares - total * mean > 1e-12 * squares, squares - total * mean, 0)  # less is rounding
            sizes, which = np.unique(n, return_inverse=True)
            margin = np.where(n > 1, stdtrit(sizes - 1, 0.975)[which] * np.sqrt(spread / (n - 1) / n), math.inf)
    low, high = np.minimum(centre - margin, mean), np.maximum(centre + margin, mean)
    if binary or share:
        low, high = low.clip(min=0), high.clip(max=1)
    return Means(mean, low, high, n.astype(np.int64))


class TrialResults(NamedTuple):
    """A whole population's. A metric that no agent has is left out."""

    protocol: Sequence[Phase]
    """With its repeats written out."""
    lengths: np.ndarray
    by_episode: dict[str, Means]
    """The episodes of one phase after those of another, ``lengths`` of each."""
    by_phase: dict[str, Means]
    """Over each agent's mean in the phase."""

    @classmethod
    def of(cls, chunks: Iterable[Trials], phases: Sequence[Phase]) -> "TrialResults":
        trials = Trials(0, len(phases))
        for chunk in chunks:
            trials.absorb(chunk)
        by_phase = trials.by_phase
        by_phase[np.array([phase.criterion_to_meet is None for phase in phases]), _REACHED] = 0
        return cls(
            phases,
            trials.lengths,
            {
                name: means_of(moments, binary=name == "correct")
                for name, moments in zip(BY_EPISODE, trials.by_episode.swapaxes(0, 1), strict=True)
                if moments.any()
            },
            {
                name: means_of(moments, binary=name == "reached_criterion", share=name == "correct")
                for name, moments in zip(BY_PHASE, by_phase.swapaxes(0, 1), strict=True)
                if moments.any()
            },
        )

    def phases(self) -> np.ndarray:
        """Return the phase of each row of ``by_episode``."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def episodes(self) -> np.ndarray:
        """Return each row's number within its phase."""
        return np.arange(self.lengths.sum()) - np.repeat(self.lengths.cumsum() - self.lengths, self.lengths)

    def sound_lengths(self, agents: int) -> np.ndarray:
        """Return how many episodes of each phase at least half of the agents had."""
        enough = 2 * self.by_episode["steps"].n >= agents if self.by_episode else None
        return np.bincount(self.phases(), enough, len(self.lengths)).astype(np.int64)
