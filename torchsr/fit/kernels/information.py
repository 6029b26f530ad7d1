"""From action values to a log-likelihood, its gradient and its Fisher information."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel
from torchsr.fit.data import Cohort, Task
from torchsr.fit.kernels import softmax
from torchsr.fit.kernels.softmax import Scratch


class Variants(NamedTuple):
    """Variant 0 is a point, and each other one has a single parameter moved by a small step."""

    values: np.ndarray
    """[replay, point, choice, action]"""
    features: np.ndarray
    """[variant, part or habit]: which replay has a part's values. The habits are numbered on from the replays."""
    weights: np.ndarray
    """[point, variant, stage, part or habit]. The stage is 0 for a trial's first choice, and then 1."""
    steps: np.ndarray
    """[point, parameter]"""


class Information(NamedTuple):
    log_likelihood: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray
    logs: np.ndarray
    """[point, choice]: the log-probability of what was chosen. It has no columns if it is not wanted."""


@inline
def take_point(s: Scratch, task: Task, cohort: Cohort, subjects: np.ndarray, values: np.ndarray, k: int) -> int:
    """Write a point's features, and return its number of choices."""
    subject = subjects[k]
    if k == 0 or subject != subjects[k - 1]:
        softmax.take_subject(s, task, cohort, subject, len(values))
    first = cohort.firsts[subject]
    count = int(cohort.counts[subject])
    for replay in range(len(values)):
        softmax.take_values(s, replay, values[replay, k], cohort.scored[first : first + count])
    return count


@inline
def _write_slopes(s: Scratch, v: Variants, k: int, parameter: int, count: int) -> None:
    slopes = s.slopes[parameter]
    scale = 1 / v.steps[k, parameter]
    here = v.weights[k, 0]
    there = v.weights[k, 1 + parameter]
    softmax.clear(slopes, count)
    for term in range(v.features.shape[1]):
        old = v.features[0, term]
        new = v.features[1 + parameter, term]
        first = (there[0, term] - here[0, term]) * scale
        later = (there[1, term] - here[1, term]) * scale
        if first != 0 or later != 0:
            softmax.add_feature(s, slopes, old, first, later, count)
        if new != old:
            for rival in range(len(slopes)):
                moved = s.features[new, rival]
                unmoved = s.features[old, rival]
                for time in range(count):
                    moved[time] -= unmoved[time]
            softmax.add_feature(s, slopes, new, there[0, term] * scale, there[1, term] * scale, count)


@kernel
def inform(task: Task, cohort: Cohort, subjects: np.ndarray, v: Variants, found: Information, s: Scratch) -> None:
    for k in range(len(subjects)):
        count = take_point(s, task, cohort, subjects, v.values, k)
        weights = v.weights[k, 0]
        softmax.clear(s.logits, count)
        for term in range(v.features.shape[1]):
            softmax.add_feature(s, s.logits, v.features[0, term], weights[0, term], weights[1, term], count)
        found.log_likelihood[k] = softmax.normalise(s, count)
        for time in range(min(count, found.logs.shape[1])):
            found.logs[k, time] = softmax.log_probability(s, time)
        for parameter in range(v.steps.shape[1]):
            _write_slopes(s, v, k, parameter, count)
        softmax.differentiate(s, count, found.gradient[k], found.fisher[k])
