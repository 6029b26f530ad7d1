"""The best inverse temperatures and habits for given action values: a logistic regression, which has one maximum."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel
from torchsr.fit.data import Cohort, Task
from torchsr.fit.kernels import softmax
from torchsr.fit.kernels.information import take_point
from torchsr.fit.kernels.softmax import Scratch

NEWTON_STEPS = 25
SWEEPS = 12
TOLERANCE = 0.1  # the nats that a last step is expected to gain; it is taken without being checked


class Regression(NamedTuple):
    """A model's weights are ``fixed``, plus each coefficient times its ``design``."""

    fixed: np.ndarray
    """[stage, part or habit]"""
    design: np.ndarray
    """[coefficient, stage, part or habit]"""
    low: np.ndarray
    high: np.ndarray
    coefficients: np.ndarray
    """[point, coefficient]: where to begin, and afterwards the best."""
    log_likelihood: np.ndarray
    gradient: np.ndarray
    fisher: np.ndarray
    step: np.ndarray
    """These three are scratch."""


@inline
def _evaluate(s: Scratch, r: Regression, coefficients: np.ndarray, count: int) -> float:
    softmax.clear(s.logits, count)
    for term in range(r.fixed.shape[1]):
        first = r.fixed[0, term]
        later = r.fixed[1, term]
        for j in range(len(coefficients)):
            first += (coefficients[j] + r.step[j]) * r.design[j, 0, term]
            later += (coefficients[j] + r.step[j]) * r.design[j, 1, term]
        softmax.add_feature(s, s.logits, term, first, later, count)
    return softmax.normalise(s, count)


@inline
def _newton_step(r: Regression, coefficients: np.ndarray) -> float:
    """Climb the quadratic along one axis after another, within the bounds. Return the gain that it promises."""
    gain = 0.0
    for _ in range(SWEEPS):
        for j in range(len(coefficients)):
            if r.fisher[j, j] > 1e-200:
                slope = r.gradient[j]
                for i in range(len(coefficients)):
                    slope -= r.fisher[j, i] * r.step[i]
                now = coefficients[j] + r.step[j]
                change = min(max(now + slope / r.fisher[j, j], r.low[j]), r.high[j]) - now
                gain += change * (slope - r.fisher[j, j] * change / 2)
                r.step[j] += change
    return gain


@inline
def _take_step(r: Regression, coefficients: np.ndarray) -> None:
    for j in range(len(coefficients)):
        coefficients[j] += r.step[j]
        r.step[j] = 0.0


@kernel
def regress(task: Task, cohort: Cohort, subjects: np.ndarray, values: np.ndarray, r: Regression, s: Scratch) -> None:
    """``values`` is [part, point, choice, action]."""
    for k in range(len(subjects)):
        count = take_point(s, task, cohort, subjects, values, k)
        coefficients = r.coefficients[k]
        for j in range(len(coefficients)):
            r.step[j] = 0.0
            softmax.clear(s.slopes[j], count)
            for term in range(r.fixed.shape[1]):
                if r.design[j, 0, term] or r.design[j, 1, term]:
                    softmax.add_feature(s, s.slopes[j], term, r.design[j, 0, term], r.design[j, 1, term], count)
        best = -np.inf
        for _ in range(NEWTON_STEPS):
            reached = _evaluate(s, r, coefficients, count)
            if not reached > best:
                for j in range(len(coefficients)):
                    r.step[j] /= 4
                continue
            best = reached
            _take_step(r, coefficients)
            softmax.differentiate(s, count, r.gradient, r.fisher)
            gain = _newton_step(r, coefficients)
            if not gain > TOLERANCE:
                best += gain
                _take_step(r, coefficients)
                break
        r.log_likelihood[k] = best
