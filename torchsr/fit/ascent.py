"""Climbing many likelihoods at once, within bounds.

Each step is Fisher scoring, damped as by Levenberg and Marquardt. The Fisher information is the true curvature only
for a model that is right, so a BFGS update from the last step corrects it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsr.fit.likelihood import Evaluation
from torchsr.fit.parts import Precision

Evaluate = Callable[[np.ndarray, np.ndarray], Evaluation]
"""It takes the numbers of some of the searches, and a point for each."""
LeastGains = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""It takes those numbers, and all searches' points and values. It returns the gains that are worth their next steps."""
DAMPING = 3.0  # times the steepest slope, so that a first step is no longer than the inverse of this


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.asarray((matrix * vector[:, None]).sum(2))


def _corrected(curvature: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Make the curvature agree with how the gradient fell over a step, as far as it stays positive (Powell 1978)."""
    expected = _times(curvature, step)
    bend, seen = (step * expected).sum(1, keepdims=True), (step * fall).sum(1, keepdims=True)
    useful, share = bend > 1e-12, 0.8 * bend / np.maximum(bend - seen, 0.8 * bend).clip(1e-300)
    for sign, vector in ((-1, expected), (1, share * fall + (1 - share) * expected)):
        scaled = sign * useful * vector / np.where(useful, (step * vector).sum(1, keepdims=True), 1)
        curvature = curvature + scaled[:, None] * vector[..., None]
    return curvature


def _gain(curvature: np.ndarray, gradient: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.asarray((step * (gradient - _times(curvature, step) / 2)).sum(1))


def _best_step(curvature: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return about the top of a quadratic within a box: hold what meets a bound, and solve for the rest."""
    held, step = ((low >= 0) & (gradient <= 0)) | ((high <= 0) & (gradient >= 0)), np.zeros_like(gradient)
    for _ in range(3):
        system = np.where(held[..., None], np.eye(step.shape[1]), curvature)
        step = np.linalg.solve(system, np.where(held, step, gradient)[..., None])[..., 0]
        held, step = held | (step < low) | (step > high), step.clip(low, high)
    step *= (_gain(curvature, gradient, step) > 0)[:, None]
    for k in range(step.shape[1]):  # along each axis too, which gains wherever anything can
        slope = gradient[:, k] - (curvature[:, k] * step).sum(1)
        step[:, k] = (step[:, k] + slope / curvature[:, k, k]).clip(low[:, k], high[:, k])
    return step


class Ascent(NamedTuple):
    """A row for each search."""

    points: np.ndarray
    top: Evaluation
    converged: np.ndarray
    """It ended because no step was worth taking, and not because it ran out of iterations."""


def ascend(
    evaluate: Evaluate,
    points: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    precision: Precision,
    least_gains: LeastGains | None = None,
) -> Ascent:
    """Climb from each point to the local maximum above it. Searches depend on each other only by ``least_gains``."""
    points = points.clip(low, high)
    going = np.arange(len(points))
    best = evaluate(going, points)
    damping = DAMPING * np.abs(best.gradient * (low < high)).max(1, initial=0)
    steps = np.zeros(points.shape)
    falls = np.zeros(points.shape)
    converged = np.full(len(points), not points.size)
    for _ in range(precision.iterations if points.size else 0):
        gradient = best.gradient[going]
        here = points[going]
        moving = low[going] < high[going]
        curvature = _corrected(best.fisher[going], steps[going], falls[going] * moving)
        ridge = 1e-6 + 1e-10 * np.abs(curvature.diagonal(0, 1, 2) * moving).max(1) + damping[going]
        damped = curvature + ridge[:, None, None] * np.eye(points.shape[1])
        step = _best_step(damped, gradient, low[going] - here, high[going] - here)
        hoped = _gain(curvature, gradient, step)
        worthwhile = hoped > precision.tolerance
        if least_gains:
            worthwhile &= hoped > least_gains(going, points, best.log_likelihood)
        converged[going[~worthwhile]] = True
        going, step, hoped = (part[worthwhile] for part in (going, step, hoped))
        if not len(going):
            break
        there = (points[going] + step).clip(low[going], high[going])
        found = evaluate(going, there)
        achieved = (found.log_likelihood - best.log_likelihood[going]) / hoped
        better = achieved > 0
        steps[going] = step * better[:, None]
        falls[going] = (best.gradient[going] - found.gradient) * better[:, None]
        harder = np.maximum(4 * damping[going], hoped / (step**2).sum(1))  # enough to shorten this step
        damping[going] = np.where(achieved < 0.25, harder, damping[going] / np.where(achieved > 0.6, 4, 1))
        points[going[better]] = there[better]
        for old, new in zip(best, found, strict=True):
            old[going[better]] = new[better]
    return Ascent(points, best, converged)
