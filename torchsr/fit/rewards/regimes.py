"""Options whose mean rewards switch together between a few regimes, as in a reversal task."""

from typing import NamedTuple

import numpy as np

from torchsr.fit.kernels.rewards import filter_regimes, sample_regimes, smooth_regimes
from torchsr.fit.rewards.tries import Tries

FITTED_TRIES = 5_000
RANDOM_STARTS = 2
FIRST_ITERATIONS = 8  # from each start
MORE_ITERATIONS = 30  # from the best
LAST_ITERATIONS = 4  # on all tries
FIRST_HAZARD = 0.05
HAZARDS = (1e-6, 0.25)
NEVER = 1e-30  # a hazard that keeps every belief above 0
MARGIN = 1e-4
LEAST_DISPERSION = 1e-3


class _Process(NamedTuple):
    means: np.ndarray
    """[option, regime], from 0 for the least reward to 1 for the largest."""
    hazard: float
    dispersion: float
    """The variance of a reward, as a share of that of a coin with the same mean."""
    ties: np.ndarray
    """[option, regime]: the means that have the same number here are equal."""


class _Chain:
    """A hidden Markov model with the quasi-likelihood of a coin, which is exact where there are two rewards."""

    def __init__(self, tries: Tries, shared: bool, low: float, span: float) -> None:
        self.order = tries.time.argsort(kind="stable") if shared else np.arange(len(tries.time))
        self.option = tries.option[self.order]
        self.rewards = (tries.reward[self.order] - low) / span
        self.begins = np.diff(0 * tries.session if shared else tries.session, prepend=-1) != 0
        self.may_switch = ~self.begins & (np.diff(tries.time[self.order], prepend=0) != 0)

    def hazards(self, process: _Process) -> np.ndarray:
        return np.where(self.begins, 1.0, np.where(self.may_switch, process.hazard, NEVER))

    def filtered(self, process: _Process) -> tuple[np.ndarray, np.ndarray]:
        """Return the beliefs before and after each try."""
        misses = np.log1p(-process.means)
        odds = np.log(process.means) - misses
        logs = (misses[self.option] + self.rewards[:, None] * odds[self.option]) / process.dispersion
        logs -= logs[:, :1]
        predicted, filtered = np.empty((2, *logs.shape))
        filter_regimes(self.hazards(process), np.exp(logs.clip(-300, 300)), predicted, filtered)
        return predicted, filtered

    def errors(self, process: _Process) -> np.ndarray:
        expected = np.einsum("kr,kr->k", self.filtered(process)[0], process.means[self.option])
        return np.asarray(self.rewards - expected)

    def smoothed(self, process: _Process) -> tuple[np.ndarray, np.ndarray]:
        """Return the beliefs given all tries, and the probability that each try drew a new regime."""
        predicted, beliefs = self.filtered(process)
        redrawn = np.zeros(len(beliefs))
        smooth_regimes(self.hazards(process), predicted, beliefs, redrawn)
        return beliefs, redrawn

    def improved(self, process: _Process, iterations: int) -> _Process:
        """Run expectation maximisation."""
        options = len(process.means)
        coin_variance = np.mean(self.rewards * (1 - self.rewards))
        for _ in range(iterations):
            beliefs, redrawn = self.smoothed(process)
            counts = np.transpose([np.bincount(self.option, own, options) for own in beliefs.T])
            sums = np.transpose([np.bincount(self.option, own * self.rewards, options) for own in beliefs.T])
            ties = process.ties
            counts, sums = (np.bincount(ties.ravel(), own.ravel())[ties] for own in (counts, sums))
            means = ((sums + MARGIN * process.means) / (counts + MARGIN)).clip(MARGIN, 1 - MARGIN)
            hazard = redrawn[self.may_switch].sum() / max(self.may_switch.sum(), 1)
            dispersion = 1 - coin_variance * len(beliefs) / np.sum(beliefs * (means * (1 - means))[self.option])
            process = _Process(means, np.clip(hazard, *HAZARDS), max(dispersion, LEAST_DISPERSION), ties)
        return process


class Regimes:
    """All sessions have the same regimes. If they are ``shared``, all sessions also switch at the same times.

    Without a number of ``regimes``, each option has one in which it pays better than all the others, which pay alike.
    """

    def __init__(self, tries: Tries, regimes: int | None, shared: bool, rng: np.random.Generator) -> None:
        self.tries = tries
        self.shared = shared
        self.low = float(tries.reward.min())
        self.span = float(np.ptp(tries.reward))
        self.chain = _Chain(tries, shared, self.low, self.span)
        sample = _Chain(tries.sample(FITTED_TRIES), shared, self.low, self.span)
        if regimes is None:
            patterns = [np.eye(tries.options)]
            ties = np.eye(tries.options, dtype=int)
        else:
            in_turn = np.arange(tries.options)[:, None] % regimes == np.arange(regimes)
            patterns = [in_turn, *rng.permuted(np.tile(in_turn, (RANDOM_STARTS, 1, 1)), axis=2)]
            ties = np.arange(in_turn.size).reshape(in_turn.shape)
        centre = self.chain.rewards.mean()
        starts = (_Process((centre + pattern) / 2, FIRST_HAZARD, 1.0, ties) for pattern in patterns)
        tried = (sample.improved(start, FIRST_ITERATIONS) for start in starts)
        best = min(tried, key=lambda process: np.square(sample.errors(process)).sum())
        self.process = self.chain.improved(sample.improved(best, MORE_ITERATIONS), LAST_ITERATIONS)
        self.parameters = int(self.process.ties.max()) + 2
        self.errors = np.empty(len(tries.step))
        self.errors[self.chain.order] = self.span * self.chain.errors(self.process)

    def levels(self, rng: np.random.Generator | None) -> np.ndarray:
        tries = self.tries
        means = self.low + self.span * self.process.means.T
        if self.shared:
            next_try = tries.time[self.chain.order].searchsorted(tries.times_of_choices())
        else:
            next_try = tries.step.searchsorted(np.arange(tries.firsts[-1]))
        next_try = next_try.clip(max=len(tries.step) - 1)
        if rng is None:
            return np.asarray(self.chain.smoothed(self.process)[0][next_try] @ means)
        path = np.zeros(len(tries.step), np.int64)
        beliefs = self.chain.filtered(self.process)[1]
        sample_regimes(self.chain.hazards(self.process), beliefs, rng.random(len(path)), path)
        return np.asarray(means[path[next_try]])
