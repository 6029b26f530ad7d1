"""A softmax over one subject's choices. Time is the last axis of every array, so that the loops run in vectors.

A *rival* is an action that was offered and not chosen. Features and logits are a rival's less the chosen action's.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import exp
from torchsr.core.kernels.jit import index, inline, routine, unordered
from torchsr.fit.data import Cohort, Task

FACTORS = 32  # the normalisers that are multiplied before a logarithm is taken; each is at most the number of actions


class Scratch(NamedTuple):
    rivals: np.ndarray
    """[rival, choice]: its action, or the chosen one where fewer were offered."""
    offered: np.ndarray
    """[rival, choice]: 1 or 0."""
    later: np.ndarray
    """[choice]: whether it is not its trial's first."""
    features: np.ndarray
    """[replay or habit, rival, choice]"""
    logits: np.ndarray
    """[rival, choice]"""
    probabilities: np.ndarray
    """[rival or last the chosen action, choice]"""
    largest: np.ndarray
    normalisers: np.ndarray
    """[choice]: the largest logit, and the sum of the exponentials once that has been subtracted."""
    slopes: np.ndarray
    """[parameter, rival, choice]: the derivatives of the logits."""
    centred: np.ndarray
    """[parameter, rival or last the chosen action, choice]: those less their mean."""


def new_scratch(task: Task, choices: int, features: int, parameters: int) -> Scratch:
    rivals = max(int((task.moves >= 0).sum(2).max()) - 1, 1)
    return Scratch(
        rivals=np.empty((rivals, choices), np.int64),
        offered=np.empty((rivals, choices)),
        later=np.empty(choices, bool),
        features=np.empty((features, rivals, choices)),
        logits=np.empty((rivals, choices)),
        probabilities=np.empty((rivals + 1, choices)),
        largest=np.empty(choices),
        normalisers=np.empty(choices),
        slopes=np.empty((parameters, rivals, choices)),
        centred=np.empty((parameters, rivals + 1, choices)),
    )


@routine
def take_subject(s: Scratch, task: Task, cohort: Cohort, subject: int, replays: int) -> None:
    """List the rivals, and write the features of the habits, which come after those of the ``replays``."""
    choices = cohort.choices
    for time in range(cohort.counts[subject]):
        step = index(cohort.firsts[subject] + time)
        chosen = cohort.scored[step]
        s.later[time] = not choices.first[step]
        count = 0
        for action in range(task.moves.shape[2]):
            if action != chosen and task.moves[choices.layout[step], choices.state[step], action] >= 0:
                s.rivals[count, time] = action
                count += 1
        for rival in range(len(s.rivals)):
            s.offered[rival, time] = rival < count
            if rival >= count:
                s.rivals[rival, time] = chosen
            for habit in range(len(s.features) - replays):
                favoured = cohort.habits[habit, step]
                s.features[replays + habit, rival, time] = int(favoured == s.rivals[rival, time]) - (favoured == chosen)


@routine
def take_values(s: Scratch, feature: int, values: np.ndarray, chosen: np.ndarray) -> None:
    """``values`` is [choice, action], and ``chosen`` has the subject's actions."""
    for rival in range(len(s.rivals)):
        row = s.features[feature, rival]
        actions = s.rivals[rival]
        for time in range(len(chosen)):
            row[time] = values[time, index(actions[time])] - values[time, index(chosen[time])]


@routine
def clear(table: np.ndarray, count: int) -> None:
    for rival in range(len(table)):
        row = table[rival]
        for time in range(count):
            row[time] = 0.0


@routine
def add_feature(s: Scratch, table: np.ndarray, feature: int, first: float, later: float, count: int) -> None:
    """Add it to [rival, choice], with one weight for a trial's first choice and one for the later ones."""
    for rival in range(len(table)):
        row = table[rival]
        added = s.features[feature, rival]
        for time in range(count):
            row[time] += (later if s.later[time] else first) * added[time]


@unordered
def _sum(row: np.ndarray, count: int) -> float:
    total = 0.0
    for time in range(count):
        total += row[time]
    return total


@unordered
def _weighted_dot(weights: np.ndarray, one: np.ndarray, other: np.ndarray, count: int) -> float:
    total = 0.0
    for time in range(count):
        total += weights[time] * one[time] * other[time]
    return total


@unordered
def _sum_of_logs(row: np.ndarray, count: int) -> float:
    total = 0.0
    for first in range(0, count, FACTORS):
        factors = row[first : min(first + FACTORS, count)]
        product = 1.0
        for time in range(len(factors)):
            product *= factors[time]
        total += math.log(product)
    return total


@routine
def normalise(s: Scratch, count: int) -> float:
    """Turn the logits into probabilities, and return the log-likelihood."""
    largest = s.largest
    normalisers = s.normalisers
    chosen = s.probabilities[len(s.logits)]
    for time in range(count):
        largest[time] = 0.0
    for rival in range(len(s.logits)):
        logits = s.logits[rival]
        for time in range(count):
            largest[time] = largest[time] if logits[time] <= largest[time] else logits[time]
    for time in range(count):
        chosen[time] = exp(max(-largest[time], -200.0))  # smaller numbers would make slow, subnormal products
        normalisers[time] = chosen[time]
    for rival in range(len(s.logits)):
        logits = s.logits[rival]
        offered = s.offered[rival]
        row = s.probabilities[rival]
        for time in range(count):
            row[time] = offered[time] * exp(max(logits[time] - largest[time], -200.0))
        for time in range(count):
            normalisers[time] += row[time]
    for option in range(len(s.probabilities)):
        row = s.probabilities[option]
        for time in range(count):
            row[time] /= normalisers[time]
    return -_sum(largest, count) - _sum_of_logs(normalisers, count)


@inline
def log_probability(s: Scratch, time: int) -> float:
    """Of what was chosen."""
    return -float(s.largest[time]) - math.log(s.normalisers[time])


@routine
def differentiate(s: Scratch, count: int, gradient: np.ndarray, fisher: np.ndarray) -> None:
    """The Fisher information of a softmax is the covariance of its logits' slopes, under its own probabilities."""
    rivals = len(s.logits)
    for j in range(len(gradient)):
        chosen = s.centred[j, rivals]
        for time in range(count):
            chosen[time] = 0.0
        for rival in range(rivals):
            probabilities = s.probabilities[rival]
            slopes = s.slopes[j, rival]
            for time in range(count):
                chosen[time] -= probabilities[time] * slopes[time]
        for rival in range(rivals):
            centred = s.centred[j, rival]
            slopes = s.slopes[j, rival]
            for time in range(count):
                centred[time] = slopes[time] + chosen[time]
        gradient[j] = _sum(chosen, count)
        for i in range(j + 1):
            total = 0.0
            for option in range(rivals + 1):
                total += _weighted_dot(s.probabilities[option], s.centred[i, option], s.centred[j, option], count)
            fisher[i, j] = total
            fisher[j, i] = total
