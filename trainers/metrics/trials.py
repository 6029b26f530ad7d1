"""Results by trial and by phase, added up as the episodes finish."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from torchsr.core.kernels.jit import inline, kernel
from torchsr.core.phases import Phase
from torchsr.core.schedule import CORRECT, JUDGED, MET
from torchsr.trainers.metrics.groups import Groups, added, pooled
from torchsr.trainers.train.backends.runner import Episodes

MOST_EPISODES = 100_000  # of a phase that are kept one by one
MOST_ROWS = 1_000_000  # of a phase, over all the settings of a sweep
BY_EPISODE = ("steps", "return", "correct")
BY_PHASE = (*BY_EPISODE, "episodes", "reached_criterion", "trials_to_criterion")
_STEPS, _RETURN, _CORRECT, _EPISODES, _REACHED, _TRIALS = range(len(BY_PHASE))
_JUDGED, _PHASE = _TRIALS, _TRIALS + 1  # an agent's running sums have these two columns in place of the last
MOMENTS = 3  # how many agents, their sum, and their sum of squares
TRIAL_SUMS = ("by_episode", "lengths", "by_phase", "running")


@inline
def _count(moments: np.ndarray, row: tuple[int, int], metric: int, value: float) -> None:
    """``row`` is an episode or a phase, and a group."""
    moments[row[0], row[1], metric, 0] += 1
    moments[row[0], row[1], metric, 1] += value
    moments[row[0], row[1], metric, 2] += value * value


@inline
def _end_phase(running: np.ndarray, agent: int, by_phase: np.ndarray) -> None:
    phase = (int(running[agent, _PHASE]), agent % by_phase.shape[1])
    episodes = running[agent, _EPISODES]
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
def _lengthen(records: np.ndarray, counts: np.ndarray, running: np.ndarray, most: int, lengths: np.ndarray) -> None:
    first = 0
    for agent in range(len(counts)):
        phase, episodes = int(running[agent, _PHASE]), int(running[agent, _EPISODES])
        for index in range(first, first + counts[agent]):
            episodes = episodes + 1 if records[index].phase == phase else 1
            phase = records[index].phase
            lengths[phase] = max(lengths[phase], min(episodes, most))
        first += counts[agent]


@kernel
def _add_up(
    records: np.ndarray,
    counts: np.ndarray,
    running: np.ndarray,
    firsts: np.ndarray,
    most: int,
    by_episode: np.ndarray,
    by_phase: np.ndarray,
) -> None:
    first = 0
    for agent in range(len(counts)):
        group = agent % by_episode.shape[1]
        for index in range(first, first + counts[agent]):
            record = records[index]
            if record.phase != running[agent, _PHASE]:
                _end_phase(running, agent, by_phase)
                running[agent, _PHASE] = record.phase
            steps, total = np.float64(record.steps), np.float64(record.total_reward)
            judged, correct = record.verdict & JUDGED > 0, np.float64(record.verdict & CORRECT > 0)
            if running[agent, _EPISODES] < most:
                row = (firsts[record.phase] + int(running[agent, _EPISODES]), group)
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


def _with_room(by_episode: np.ndarray, lengths: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the sums with rows of zeros added, so that each phase has the length that is wanted."""
    if (wanted == lengths).all():
        return by_episode
    return np.insert(by_episode, np.repeat(lengths.cumsum(), wanted - lengths), 0, axis=0)


class TrialTotals(NamedTuple):
    """The sums of chunks that have finished, by the settings of the run."""

    by_episode: np.ndarray
    lengths: np.ndarray
    by_phase: np.ndarray

    @classmethod
    def empty(cls, settings: int, phases: int) -> "TrialTotals":
        by_episode = np.zeros((0, settings, len(BY_EPISODE), MOMENTS))
        return cls(by_episode, np.zeros(phases, dtype=np.int64), np.zeros((phases, settings, len(BY_PHASE), MOMENTS)))

    def plus(self, other: "TrialTotals") -> "TrialTotals":
        lengths = np.maximum(self.lengths, other.lengths)
        by_episode = added(*(_with_room(one.by_episode, one.lengths, lengths) for one in (self, other)))
        return TrialTotals(by_episode, lengths, added(self.by_phase, other.by_phase))


class Trials:
    """One chunk's sums. Their size grows with the longest agent's episodes, and not with the population's."""

    by_episode: np.ndarray
    """[episode, group, metric, moment], with the episodes of one phase after those of another."""
    lengths: np.ndarray
    """How many rows of that each phase has."""
    by_phase: np.ndarray
    """[phase, group, metric, moment], over the agents that have gone on to a later phase."""

    def __init__(self, groups: Groups, phases: int) -> None:
        self.groups = groups
        self.by_episode, self.lengths, self.by_phase = TrialTotals.empty(groups.count, phases)
        self.running = np.zeros((groups.agents, _PHASE + 1))
        """Each agent's sums in the phase of its last episode."""

    def add(self, episodes: Episodes) -> None:
        counts, records = episodes
        most = min(MOST_EPISODES, math.ceil(MOST_ROWS / self.groups.settings))
        lengths = self.lengths.copy()
        _lengthen(records, counts, self.running, most, lengths)
        self.by_episode = _with_room(self.by_episode, self.lengths, lengths)
        self.lengths = lengths
        _add_up(records, counts, self.running, lengths.cumsum() - lengths, most, self.by_episode, self.by_phase)

    def totals(self) -> TrialTotals:
        """Return the sums of a chunk that has finished, whose agents count in the phase that they have reached."""
        by_phase = self.by_phase.copy()
        _end_all(self.running.copy(), by_phase)
        return TrialTotals(self.groups.in_run(self.by_episode), self.lengths, self.groups.in_run(by_phase))


class Means(NamedTuple):
    """Over agents, with 95% intervals. The mean is NaN where ``n`` is 0, and one agent gives no bounds."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n: np.ndarray


def means_of(moments: np.ndarray, binary: bool = False, share: bool = False) -> Means:
    """Return Student's intervals, or Wilson's where each agent gives 0 or 1, so that agreement is not certainty."""
    n, total, squares = np.moveaxis(moments, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = centre = total / n
        if binary:
            pull = ndtri(0.975) ** 2 / n
            centre = (mean + pull / 2) / (1 + pull)
            margin = np.sqrt(pull * (mean * (1 - mean) + pull / 4)) / (1 + pull)
        else:
            spread = np.where(squares - total * mean > 1e-12 * squares, squares - total * mean, 0)  # less is rounding
            sizes, which = np.unique(n, return_inverse=True)
            margin = np.where(
                n > 1, stdtrit(sizes - 1, 0.975)[which.reshape(n.shape)] * np.sqrt(spread / (n - 1) / n), math.inf
            )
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
    sweep: "TrialResults | None" = None
    """In a sweep, the same with the setting as a second axis of every array of means."""

    @classmethod
    def of(cls, totals: TrialTotals, phases: Sequence[Phase]) -> "TrialResults":
        by_phase = totals.by_phase.copy()
        by_phase[np.array([phase.criterion_to_meet is None for phase in phases]), :, _REACHED] = 0
        whole = cls._of(phases, totals.lengths, pooled(totals.by_episode)[:, 0], pooled(by_phase)[:, 0])
        if by_phase.shape[1] == 1:
            return whole
        return whole._replace(sweep=cls._of(phases, totals.lengths, totals.by_episode, by_phase))

    @classmethod
    def _of(
        cls, phases: Sequence[Phase], lengths: np.ndarray, by_episode: np.ndarray, by_phase: np.ndarray
    ) -> "TrialResults":
        return cls(
            phases,
            lengths,
            {
                name: means_of(moments, binary=name == "correct")
                for name, moments in zip(BY_EPISODE, np.moveaxis(by_episode, -2, 0), strict=True)
                if moments.any()
            },
            {
                name: means_of(moments, binary=name == "reached_criterion", share=name == "correct")
                for name, moments in zip(BY_PHASE, np.moveaxis(by_phase, -2, 0), strict=True)
                if moments.any()
            },
        )

    @property
    def settings(self) -> int:
        """How many settings have results of their own; 0 without a sweep."""
        return self.sweep.by_phase["steps"].n.shape[1] if self.sweep and self.sweep.by_phase else 0

    def of_setting(self, setting: int) -> "TrialResults":
        assert self.sweep

        def own(metrics: dict[str, Means]) -> dict[str, Means]:
            return {name: Means(*(part[:, setting] for part in means)) for name, means in metrics.items()}

        return TrialResults(self.protocol, self.lengths, own(self.sweep.by_episode), own(self.sweep.by_phase))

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
