"""From action values to a log-likelihood, its gradient and its Fisher information."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel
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
def _write_logits(v: Variants, cohort: Cohort, k: int, time: int, step: int, action: int, logits: np.ndarray) -> None:
    stage, parts = int(not cohort.choices.first[step]), v.replays.shape[1]
    for variant in range(len(logits)):
        logits[variant] = 0
    for part in range(parts):
        for variant in range(len(logits)):
            logits[variant] += v.weights[k, variant, stage, part] * v.values[v.replays[variant, part], k, time, action]
    for habit in range(v.weights.shape[3] - parts):
        for variant in range(len(logits) if cohort.habits[habit, step] == action else 0):
            logits[variant] += v.weights[k, variant, stage, parts + habit]


@kernel
def inform(task: Task, cohort: Cohort, subjects: np.ndarray, v: Variants, found: Information, room: np.ndarray) -> None:
    """Add to ``found``, which begins at 0. ``room`` is [action, 1 + variant].

    The Fisher information of a softmax is the covariance of its logits' slopes, under its own probabilities.
    """
    choices, count = cohort.choices, v.steps.shape[1]
    for k in range(len(subjects)):
        gradient, fisher = found.gradient[k], found.fisher[k]
        for time in range(cohort.counts[subjects[k]]):
            step, options, chosen, top, total = cohort.firsts[subjects[k]] + time, 0, 0, -np.inf, 0.0
            for action in range(len(room)):
                if task.moves[choices.layout[step], choices.state[step], action] >= 0:
                    _write_logits(v, cohort, k, time, step, action, room[options, 1:])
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
            for option in range(options):
                for j in range(count):
                    weighted = room[option, 0] * room[option, 2 + j]
                    for i in range(j + 1):
                        fisher[j, i] += weighted * room[option, 2 + i]
        for j in range(count):
            gradient[j] /= v.steps[k, j]
            for i in range(j + 1):
                fisher[i, j] = fisher[j, i] = fisher[j, i] / (v.steps[k, i] * v.steps[k, j])
