"""What a heading does to a belief, worked out from the agent's dreams. The paper has no such model.

A regression on beliefs would make the effect far too small, since a noisy belief follows a step only slowly. But the
mean step d that a heading gives is plain from the observations, whose noise averages out. So the dreams' own steps δ
are reweighted to have that mean: p(δ | s, d) = p(δ | s) (1 + d · (δ − E[δ | s]) / v), where v is the variance
of δ along an axis, averaged over the floor. This makes no step that the dreams do not make, and so none through a wall
that they respect.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.products import times
from torchsr.ddc.dreams import Dreamer
from torchsr.ddc.features import LATTICE_RIDGE, Codes
from torchsr.ddc.regression import ridge

Headings = Float[Tensor, "agent sample"]
Shifts = Float[Tensor, "agent feature axis_by_feature"]

LEAST_VARIANCE = 1e-9


class Motion(NamedTuple):
    """E[ψ′ | ψ, a] = Tψ + S(u(a) ⊗ ψ), where u is the heading's unit vector."""

    dynamics: Float[Tensor, "agent feature feature"]
    """T, as the dreams have it."""
    shifts: Shifts
    places: Float[Tensor, "agent feature point"]
    """Ψ, on which both were fitted."""


def unit_vectors(headings: Headings) -> Float[Tensor, "agent 2 sample"]:
    return torch.stack([headings.cos(), headings.sin()], 1)


def shift_of(shifts: Shifts, codes: Codes, headings: Headings) -> Codes:
    """Return what each heading adds to the next code."""
    return times(shifts, (unit_vectors(headings)[:, :, None] * codes[:, None]).flatten(1, 2))


def fit_motion(
    dreamer: Dreamer, observations: Float[Tensor, "agent chain step 2"], headings: Float[Tensor, "agent chain step"]
) -> Motion:
    units, steps = unit_vectors(headings[..., :-1].flatten(1)), observations.diff(dim=2).flatten(1, 2).mT
    strides = ridge(units @ units.mT, steps @ units.mT, LATTICE_RIDGE)  # d = strides u

    codes, duals, chances = dreamer.codes, dreamer.duals, dreamer.chances().mT
    points, floor = dreamer.lattice.expand(len(codes), -1, -1), codes.sum(1, keepdim=True)
    ahead, mean = times(codes, chances), points @ chances
    variance = ((points.square() @ chances - mean.square()) * floor).sum((1, 2)) / (2 * floor.sum((1, 2)))
    covariances = [times(codes * points[:, axis, None], chances) - ahead * mean[:, axis, None] for axis in range(2)]
    slopes = torch.stack([times(covariance, duals) for covariance in covariances], 1)
    shifts = torch.einsum("kdnf,kdu->knuf", slopes, strides / variance.clamp(min=LEAST_VARIANCE)[:, None, None])
    return Motion(times(ahead, duals), shifts.flatten(2), codes)
