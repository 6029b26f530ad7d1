"""Starting again and again, until each subject's best value has been found twice."""

import itertools
from typing import NamedTuple

import numpy as np

from torchsr.fit.ascent import ascend
from torchsr.fit.likelihood import Evaluation, Likelihood
from torchsr.fit.models import Model

SAME = 0.05  # nats, between two searches that have found one value


class Summit(NamedTuple):
    """A row for each subject."""

    points: np.ndarray
    log_likelihood: np.ndarray
    starts: np.ndarray
    settled: np.ndarray


def _is_concave(likelihood: Likelihood) -> bool:
    """With the values given, it is a logistic regression."""
    model = likelihood.model
    return not any(key in model.free for part in model.parts for key in model.read_by(part).values())


def usual_starts(model: Model) -> int:
    """A short task has more local maxima than a maze's thousands of choices, and in a kernel a start costs little."""
    return 3 if model.setup.task.is_maze or (model.parts and model.parts[0].at_once) else 6


def most_starts(likelihood: Likelihood, starts: int) -> int:
    return 1 if _is_concave(likelihood) else starts << likelihood.model.precision.rounds - 1


def search(
    likelihood: Likelihood,
    subjects: np.ndarray,
    held: np.ndarray,
    seeds: np.ndarray,
    draws: np.ndarray,
    floor: np.ndarray,
) -> Summit:
    """Climb from all ``seeds``, and from ever more of the ``draws``. Both are [subject, start, coordinate].

    ``held`` marks the coordinates that stay at their defaults. ``floor`` is what a simpler model scores. Many searches
    end on that plateau, as at a learning rate of 0, so it takes twice as many to believe that there is nothing higher.
    """
    low, high = (np.where(held, likelihood.default, bound) for bound in (likelihood.low, likelihood.high))
    found = Summit(low.copy(), np.full(len(low), -np.inf), np.zeros(len(low), int), np.zeros(len(low), bool))
    second, concave = found.log_likelihood.copy(), _is_concave(likelihood)
    ends = (
        [0, 1] if concave else [0, *(draws.shape[1] >> n for n in reversed(range(likelihood.model.precision.rounds)))]
    )
    for first, last in itertools.pairwise(ends):
        if not len(open_ := np.flatnonzero(~found.settled)):
            break
        starts = draws[open_, first:last] if first else np.concatenate([seeds, draws[:, :last]], 1)
        owners = open_.repeat(starts.shape[1])

        def evaluate(some: np.ndarray, points: np.ndarray, owners: np.ndarray = owners) -> Evaluation:
            return likelihood(subjects[owners[some]], points, ~held[owners[some]].all(0))

        flat = starts.reshape(len(owners), starts.shape[2])
        points, tops = ascend(evaluate, flat, low[owners], high[owners], likelihood.model.precision)
        values = np.column_stack([found.log_likelihood[open_], tops.log_likelihood.reshape(len(open_), -1)])
        points = np.concatenate([found.points[open_, None], points.reshape(starts.shape)], 1)
        found.points[open_] = points[np.arange(len(open_)), values.argmax(1)]
        second[open_], found.log_likelihood[open_] = np.sort(np.column_stack([second[open_], values]))[:, -2:].T
        found.starts[open_] += starts.shape[1]
        believed = (found.log_likelihood > floor + SAME) | (first > 0)
        found.settled[:] = concave | ((found.log_likelihood - second < SAME) & believed)
    return found
