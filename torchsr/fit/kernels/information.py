"""From action values to a log-likelihood, its gradient and its Fisher information."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.fit.data import Cohort, Task


class Variants(NamedTuple):
    """Variant 0 is a point, and each other one has a single parameter moved by a small step."""

    values: np.ndarray
    """[replay, point, choice, action]"""
    replays: np.ndarray
    """[variant, part]: which replay has its values."""
    weights: np.ndarray
    """[point, variant, stage, part or habit]. The stage is 0 for a trial's first choice, and then 1."""
    steps: np.ndarray
    """[point, parameter]"""


class Information(NamedTuple):
    logs: np.ndarray
    """[point, choice]: the log-probability of what was chosen."""
    gradient: np.ndarray
    fisher: np.ndarray


@inline
def _logit(v: Variants, cohort: Cohort, k: int, variant: int, time: int, step: int, action: int) -> float:
    stage, parts, logit = int(not cohort.choices.first[step]), v.replays.shape[1], 0.0
    for term in range(v.weights.shape[3]):
        if term < parts:
            logit += v.weights[k, variant, stage, term] * v.values[index(v.replays[variant, term]), k, time, action]
        else:
            logit += v.weights[k, variant, stage, term] * (cohort.habits[index(term - parts), step] == action)
    return logit


@kernel
def inform(task: Task, cohort: Cohort, subjects: np.ndarray, v: Variants, found: Information, room: np.ndarray) -> None:
    """Add to ``found``, which begins at 0. ``room`` is [action, 1 + variant].

    The Fisher information of a softmax is the covariance of its logits' slopes, under its own probabilities.
    """
    choices, count = cohort.choices, v.steps.shape[1]
    for k in range(len(subjects)):
        gradient, fisher = found.gradient[k], found.fisher[k]
        for time in range(cohort.counts[subjects[k]]):
            step, options, chosen, top, total = index(cohort.firsts[subjects[k]] + time), 0, 0, -np.inf, 0.0
            for action in range(len(room)):
                if task.moves[choices.layout[step], choices.state[step], action] >= 0:
                    for variant in range(1 + count):
                        room[options, 1 + variant] = _logit(v, cohort, k, variant, time, step, action)
                    chosen, top = options if action == choices.action[step] else chosen, max(top, room[options, 1])
                    options += 1
            for option in range(options):
                room[option, 0] = 1.0 if room[option, 1] == top else math.exp(room[option, 1] - top)
                total += room[option, 0]
            found.logs[k, time] = room[chosen, 1] - top - math.log(total)
            for option in range(options):
                room[option, 0] /= total
            for j in range(count):
                mean = 0.0
                for option in range(options):
                    room[option, 2 + j] -= room[option, 1]
                    mean += room[option, 0] * room[option, 2 + j]
                for option in range(options):
                    room[option, 2 + j] -= mean
                gradient[j] += room[chosen, 2 + j]
            for option in range(options if count else 0):
                for j in range(count):
                    weighted = room[option, 0] * room[option, 2 + j]
                    for i in range(j + 1):
                        fisher[j, i] += weighted * room[option, 2 + i]
        for j in range(count):
            gradient[j] /= v.steps[k, j]
            for i in range(j + 1):
                fisher[i, j] = fisher[j, i] = fisher[j, i] / (v.steps[k, i] * v.steps[k, j])
