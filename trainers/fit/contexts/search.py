"""The prior of ``fit contexts``, and its search."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import torch

from torchsr.remapping.evidence import ALPHA
from torchsr.remapping.gaussian import NormalWishart
from torchsr.remapping.likelihood import Independent, Likelihood
from torchsr.remapping.search import Found, best_partition
from torchsr.remapping.von_mises import VonMises
from torchsr.trainers.fit.contexts.features import Features, is_short, is_wide, principal_components
from torchsr.trainers.fit.contexts.warps import warped

SPREADS = (0.1, 1.0, 0.01, 0.001)  # the shares of a column's variance that a context may be expected to have
CLEAR = 0.98  # the mean probability of the rows' contexts; the pieces of one skewed cloud have less
CONCENTRATIONS = np.geomspace(0.05, 5000, 100)  # from nearly uniform to a spread of 0.8°


def likelihood_for(linear: int, circular: int, spread: float = SPREADS[0]) -> Likelihood:
    """Return the prior of ``fit contexts``: a context is expected to have ``spread`` of each column's variance."""
    gaussian = [NormalWishart(linear, 0.0, spread / 2, linear + 2, spread * (linear + 2))] if linear else []
    return Independent(*gaussian, *([VonMises(circular, CONCENTRATIONS)] if circular else []))


def as_rows(linear: np.ndarray, angles: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the rows for the likelihood, and as points between which distances make sense."""
    return torch.from_numpy(np.hstack([linear, angles])), torch.from_numpy(
        np.hstack([linear, np.cos(angles), np.sin(angles)])
    )


def _best(
    linear: np.ndarray,
    angles: np.ndarray,
    alpha: float,
    spreads: Sequence[float],
    seed: int,
    device: str,
    report: Callable[[float], None],
) -> Found:
    rows, points = (tensor.to(device) for tensor in as_rows(linear, angles))
    if not rows.shape[1]:
        return Found(torch.zeros(len(rows), dtype=torch.int64), torch.ones(len(rows)), 0.0, 0)
    priors = [likelihood_for(linear.shape[1], angles.shape[1], spread).to(device) for spread in spreads]
    return best_partition(priors if linear.size else priors[:1], rows, points, alpha, seed, report)


def search(
    features: Features,
    alpha: float = ALPHA,
    spreads: Sequence[float] = SPREADS,
    seed: int = 0,
    device: str = "cpu",
    report: Callable[[float], None] = lambda _share: None,
    components: int | Literal["all"] | None = None,
    transform: bool = True,
) -> tuple[Found, dict[str, float]]:
    """Return the contexts and the metrics. Rows that are all alike are one context.

    With ``transform``, columns are transformed if fewer contexts then explain them better. By default a short table is
    fitted on its columns and then on its components, which may show more contexts.
    """
    linear, angles = features.unrounded(seed).scaled()
    on_columns = not linear.size or components == "all" or not (components or is_wide(*linear.shape))
    on_components = bool(linear.size and components != "all" and (components or is_short(*linear.shape)))

    def best(view: np.ndarray, begin: float, end: float) -> Found:
        return _best(view, angles, alpha, spreads, seed, device, lambda done: report(begin + done * (end - begin)))

    found = None
    metrics = {}
    middle = on_columns / (on_columns + on_components)
    if on_columns:
        found = best(linear, 0, 0.8 * middle)
        if transform and found.labels.any() and (other := warped(linear)).columns:
            simpler = best(other.values, 0.8 * middle, middle)
            log_joint = simpler.log_joint + other.log_jacobian
            if simpler.labels.max() < found.labels.max() and log_joint > found.log_joint:
                found = simpler._replace(log_joint=log_joint)
                linear = other.values
                metrics["transformed"] = other.columns
    if on_components:
        reduced, count = principal_components(linear, None if components == "all" else components)
        finer = best(reduced, middle, 1)
        if found is None or (finer.labels.max() > found.labels.max() and finer.probabilities.mean() > CLEAR):
            found = finer
            metrics["components"] = count
    assert found
    return found, {
        "contexts": int(found.labels.max()) + 1,
        "features": linear.shape[1] + angles.shape[1],
        **metrics,
        "spread": spreads[found.likelihood],
        "mean_probability": float(found.probabilities.mean()),
        "log_joint": found.log_joint,
    }
