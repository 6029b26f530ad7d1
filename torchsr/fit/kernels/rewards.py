"""Filtering and sampling the mean rewards of options: a Kalman filter for drifts, and a Markov chain for regimes."""

import math

import numpy as np

from torchsr.core.kernels.jit import inline, kernel


@kernel
def filter_drift(
    kept: np.ndarray, signals: np.ndarray, variance: float, errors: np.ndarray, variances: np.ndarray
) -> None:
    """Write the prediction errors of two ``signals``, [try, 2], and their variances. The noise has a variance of 1.

    ``kept`` is the share of a deviation from the mean that is left since the last try. A chain begins where it is 0.
    """
    one = other = uncertainty = 0.0
    for k in range(len(kept)):
        one *= kept[k]
        other *= kept[k]
        uncertainty = variance + kept[k] ** 2 * (uncertainty - variance)
        errors[k, 0] = signals[k, 0] - one
        errors[k, 1] = signals[k, 1] - other
        variances[k] = uncertainty + 1
        gain = uncertainty / variances[k]
        one += gain * errors[k, 0]
        other += gain * errors[k, 1]
        uncertainty = gain


@kernel
def sample_drift(kept: np.ndarray, sums: np.ndarray, counts: np.ndarray, variance: float, normals: np.ndarray) -> None:
    """Turn the ``sums`` of the rewards' deviations, [time, option], into a posterior draw of their means.

    It filters forwards and samples backwards, and overwrites the ``counts`` of the rewards with the filter's variances.
    """
    for option in range(sums.shape[1]):
        mean = uncertainty = 0.0
        for time in range(len(kept)):
            mean *= kept[time]
            uncertainty = variance + kept[time] ** 2 * (uncertainty - variance)
            uncertainty /= 1 + uncertainty * counts[time, option]
            mean += uncertainty * (sums[time, option] - counts[time, option] * mean)
            sums[time, option] = mean
            counts[time, option] = uncertainty
        following = share = 0.0
        for time in range(len(kept) - 1, -1, -1):
            mean = sums[time, option]
            uncertainty = counts[time, option]
            gain = share * uncertainty / (variance + share**2 * (uncertainty - variance))
            spread = math.sqrt(max(uncertainty * (1 - gain * share), 0.0))
            following = mean + gain * (following - share * mean) + spread * normals[time, option]
            sums[time, option] = following
            share = kept[time]


@inline
def _normalise(row: np.ndarray) -> float:
    total = 0.0
    for regime in range(len(row)):
        total += row[regime]
    for regime in range(len(row)):
        row[regime] /= total
    return total


@kernel
def filter_regimes(hazards: np.ndarray, likelihoods: np.ndarray, predicted: np.ndarray, filtered: np.ndarray) -> None:
    """Write the beliefs before and after each try, [try, regime]. With its hazard, a try draws a new regime evenly."""
    regimes = likelihoods.shape[1]
    for k in range(len(hazards)):
        for regime in range(regimes):
            predicted[k, regime] = hazards[k] / regimes
            if k:
                predicted[k, regime] += (1 - hazards[k]) * filtered[k - 1, regime]
            filtered[k, regime] = predicted[k, regime] * likelihoods[k, regime]
        _normalise(filtered[k])


@kernel
def smooth_regimes(hazards: np.ndarray, predicted: np.ndarray, beliefs: np.ndarray, redrawn: np.ndarray) -> None:
    """Turn filtered ``beliefs`` into smoothed ones, and write the probability that each try drew a new regime."""
    regimes = beliefs.shape[1]
    for k in range(len(hazards) - 1, 0, -1):
        redrawn[k] = 0.0
        for regime in range(regimes):
            redrawn[k] += hazards[k] / regimes * beliefs[k, regime] / predicted[k, regime]
        for regime in range(regimes):
            beliefs[k - 1, regime] *= redrawn[k] + (1 - hazards[k]) * beliefs[k, regime] / predicted[k, regime]


@kernel
def sample_regimes(hazards: np.ndarray, beliefs: np.ndarray, draws: np.ndarray, path: np.ndarray) -> None:
    """Write a posterior draw of each try's regime. It overwrites the filtered ``beliefs``."""
    regimes = beliefs.shape[1]
    for k in range(len(hazards) - 1, -1, -1):
        if k + 1 < len(hazards):
            for regime in range(regimes):
                beliefs[k, regime] *= hazards[k + 1] / regimes + (1 - hazards[k + 1]) * (regime == path[k + 1])
            _normalise(beliefs[k])
        left = draws[k]
        path[k] = 0
        for regime in range(regimes - 1):
            left -= beliefs[k, regime]
            path[k] += left >= 0
