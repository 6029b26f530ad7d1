"""What is reported of each subject's fit."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchsr.fit.data import Cohort
from torchsr.fit.estimation import Estimate
from torchsr.fit.likelihood import explain

NEAR_BOUND = 1e-3  # of the range


class Fit(NamedTuple):
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """95%, for the fitted parameters that are not at a bound."""
    at_bound: list[str]
    log_likelihood: float
    held_out_log_likelihood: float
    aic: float
    bic: float
    choices: int
    held_out_choices: int
    undetermined: Mapping[str, str] = {}
    """The parameters that the data cannot determine, each with its reason. They are no estimates, and not charged."""
    starts: int | None = None
    settled: bool | None = None
    """Whether a last round of the search found nothing higher. A fit of the first release does not know these two."""


def settings_of(fits: Iterable[Fit]) -> dict[str, np.ndarray]:
    each = [fit.parameters for fit in fits]
    return {name: np.array([own[name] for own in each]) for name in each[0]}


def _interval_ends(estimate: Estimate, estimated: np.ndarray) -> np.ndarray:
    """Return 1.96 standard errors either way, from the Fisher information.

    A parameter at a bound counts as free too, since others may trade off against it.
    """
    likelihood, points = estimate.likelihood, estimate.maximum.points
    fisher = likelihood(likelihood.cohort.everyone, points, np.asarray(estimated.any(0))).fisher
    strengths, axes = np.linalg.eigh(fisher * (estimated[:, None] & estimated[..., None]))
    margins = 1.96 * np.sqrt((axes**2 / strengths.clip(1e-8)[:, None]).sum(2))
    ends = np.empty((2, *points.shape))
    for column, parameter in enumerate(likelihood.model.free.values()):
        ends[..., column] = parameter.around(points[:, column], margins[:, column])
    return np.asarray(ends.clip(likelihood.low, likelihood.high))


def fits_of(estimate: Estimate, whole: Cohort, ends: np.ndarray | None = None) -> Iterator[Fit]:
    """Learning goes on through the later trials of ``whole``, which are only scored.

    ``ends`` are the points at which the intervals end, if they are not to come from the likelihood alone.
    """
    likelihood, maximum, settings = estimate.likelihood, estimate.maximum, estimate.settings()
    low, high, names, estimated = likelihood.low, likelihood.high, likelihood.names, estimate.undetermined == ""
    inner = estimated & (np.minimum(maximum.points - low, high - maximum.points) > NEAR_BOUND * (high - low))
    one, other = map(likelihood.settings, _interval_ends(estimate, estimated) if ends is None else ends)
    shared = sum(part.shared_weights for part in likelihood.model.parts) / len(whole.counts)
    for k, own in enumerate(explain(likelihood.model, whole, settings)):
        count = int(likelihood.cohort.counts[k])
        fitted, later = float(own.logs[:count].sum()), float(own.logs[count:].sum())
        deviance = estimate.realisation_cost - 2 * fitted
        aic, bic = (deviance + (int(estimated[k].sum()) + shared) * cost for cost in (2, math.log(count)))
        spans = {name: sorted([float(one[name][k]), float(other[name][k])]) for name in names[inner[k]]}
        yield Fit(
            {name: float(column[k]) for name, column in settings.items()},
            {name: (span[0], span[1]) for name, span in spans.items()},
            names[estimated[k] & ~inner[k]].tolist(),
            fitted, later, aic, bic, count, len(own.logs) - count,
            {name: str(reason) for name, reason in zip(names, estimate.undetermined[k], strict=True) if reason},
            int(maximum.starts[k]), bool(maximum.settled[k]),
        )  # fmt: skip
