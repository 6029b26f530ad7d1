"""Options whose mean rewards wander, as an autoregressive process. Constant means are a special case."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from torchsr.fit.kernels.rewards import filter_drift, sample_drift
from torchsr.fit.rewards.tries import Tries

FITTED_TRIES = 10_000
LOG_DECAYS = (-14.0, -6.0, -4.0, -2.0)  # of a deviation from the mean, per choice
LOG_VARIANCES = (-12.0, -2.5, -0.5, 2.0, 10.0)  # of such a deviation, relative to the noise
EVALUATIONS = 40
LEAST_NOISE = 1e-12
SIGNS = np.array([1.0, -1.0])  # of two opposed options


class Form(NamedTuple):
    shared: bool = False
    """All sessions meet the same means."""
    by_option: bool = False
    """Each option has a long-run mean of its own."""
    opposed: bool = False
    """There are two options, and one rises as the other falls. Otherwise they wander independently."""


class _Filtered(NamedTuple):
    means: np.ndarray
    errors: np.ndarray
    noise: float
    deviance: float


class _Chains:
    """The tries, sorted into the series that have one wandering mean each."""

    def __init__(self, tries: Tries, form: Form) -> None:
        chain = np.zeros_like(tries.option) if form.opposed else tries.option
        if not form.shared:
            chain = chain + tries.session * tries.options
        self.order = np.lexsort((tries.time, chain))
        option = tries.option[self.order]
        goes_on = np.diff(chain[self.order], prepend=-1) == 0
        self.waits = np.where(goes_on, np.diff(tries.time[self.order], prepend=0), np.inf)
        self.signs = SIGNS[option] if form.opposed else np.ones(len(option))
        self.signals = np.column_stack([self.signs * tries.reward[self.order], self.signs])
        self.groups = option if form.by_option else np.zeros_like(option)

    def filtered(self, log_decay: float, log_variance: float) -> _Filtered:
        """The errors are linear in the long-run means, so those have a closed form, as the noise has."""
        errors = np.empty_like(self.signals)
        variances = np.empty(len(errors))
        kept = np.exp(-math.exp(log_decay) * self.waits)
        filter_drift(kept, self.signals, math.exp(log_variance), errors, variances)
        of_rewards, of_ones = errors.T
        weights = of_ones / variances
        precisions = np.bincount(self.groups, weights * of_ones).clip(1e-300)
        means = np.bincount(self.groups, weights * of_rewards) / precisions
        left = of_rewards - means[self.groups] * of_ones
        noise = max(float(np.mean(left**2 / variances)), LEAST_NOISE)
        return _Filtered(means, left, noise, len(left) * math.log(noise) + float(np.log(variances).sum()))

    def best_process(self) -> tuple[float, float]:
        def deviance(point: np.ndarray) -> float:
            return self.filtered(*point).deviance

        start = min(map(np.array, itertools.product(LOG_DECAYS, LOG_VARIANCES)), key=deviance)
        bounds = [(LOG_DECAYS[0], 0.0), (LOG_VARIANCES[0], LOG_VARIANCES[-1])]
        options = {"maxfev": EVALUATIONS, "initial_simplex": start + np.array([[0, 0], [1, 0], [0, 1]])}
        found = optimize.minimize(deviance, start, method="Nelder-Mead", bounds=bounds, options=options)
        return float(found.x[0]), float(found.x[1])


class Drift:
    def __init__(self, tries: Tries, form: Form) -> None:
        self.tries = tries
        self.form = form
        log_decay, log_variance = _Chains(tries.sample(FITTED_TRIES), form).best_process()
        chains = _Chains(tries, form)
        found = chains.filtered(log_decay, log_variance)
        self.kept = math.exp(-math.exp(log_decay))
        self.variance = math.exp(log_variance)
        self.noise = found.noise
        self.means = np.broadcast_to(found.means, tries.options)
        self.parameters = len(found.means) + 2
        self.errors = np.empty(len(found.errors))
        self.errors[chains.order] = chains.signs * found.errors

    def levels(self, rng: np.random.Generator | None) -> np.ndarray:
        """A draw is cut evenly on both sides of its mean, so that it keeps that mean within the rewards' range."""
        if rng is None:
            return self._posterior_mean
        mean = self._posterior_mean
        reach = np.minimum(mean - self.tries.reward.min(), self.tries.reward.max() - mean).clip(0)
        return np.asarray(self._sample(rng).clip(mean - reach, mean + reach))

    @functools.cached_property
    def _posterior_mean(self) -> np.ndarray:
        return self._sample(None)

    def _sample(self, rng: np.random.Generator | None) -> np.ndarray:
        tries = self.tries
        times = tries.times_of_choices()
        kept = self.kept * (np.arange(times.max() + 1) > 0 if self.form.shared else times > 0)
        shape = len(kept), tries.options
        entries = (tries.time if self.form.shared else tries.step) * tries.options + tries.option
        deviations = tries.reward - self.means[tries.option]
        sums = np.bincount(entries, deviations, math.prod(shape)).reshape(shape)
        counts = np.bincount(entries, minlength=math.prod(shape)).reshape(shape).astype(float)
        if self.form.opposed:
            sums = sums @ SIGNS[:, None]
            counts = counts.sum(1, keepdims=True)
        normals = rng.normal(0, math.sqrt(self.noise), sums.shape) if rng else np.zeros(sums.shape)
        sample_drift(kept, sums, counts, self.variance, normals)
        if self.form.opposed:
            sums = sums * SIGNS
        return np.asarray(self.means + (sums[times] if self.form.shared else sums))
