"""Contexts of angles."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.remapping.likelihood import Likelihood, Rows, Statistics, positive

NODES = 96  # the angles at which a predictive is worked out, when there are more rows than that
TERMS_AT_ONCE = 1 << 17


def _log_i0(x: Tensor) -> Tensor:
    found: Tensor = torch.special.i0e(x).log_().add_(x)
    return found


class VonMises(Likelihood):
    """Each feature is an independent von Mises, in radians. Its mean is uniform, and is integrated out exactly:

    p(Y) = Σ w(λ) I₀(λR) / (2π I₀(λ))ⁿ, where R is the length of the summed unit vectors. By default the concentrations
    are the authors' λ = 0.5, 1.5, …, 179.5, with w ∝ λ^−0.49 e^−0.01λ; given ones are weighted equally.
    """

    concentrations: Float[Tensor, " grid"]
    log_weights: Float[Tensor, " grid"]
    log_scales: Float[Tensor, " grid"]

    def __init__(self, features: int, concentrations: Any = None) -> None:
        super().__init__()
        self.features, self.width = features, 1 + 2 * features
        if concentrations is None:
            grid = torch.arange(180, dtype=torch.float64) + 0.5
            weights = -0.49 * grid.log() - 0.01 * grid
        elif (grid := positive("a concentration", concentrations).flatten()).numel():
            weights = torch.zeros_like(grid)
        else:
            raise UserError("concentrations is empty.")
        self.register_buffer("concentrations", grid, persistent=False)
        self.register_buffer("log_weights", weights.log_softmax(0), persistent=False)
        self.register_buffer("log_scales", math.log(2 * math.pi) + _log_i0(grid), persistent=False)

    def statistics(self, rows: Float[Tensor, "animal *any row feature"]) -> Statistics:
        parts = torch.cat([torch.ones_like(rows[..., :1]), rows.cos(), rows.sin()], -1)
        return parts.sum(-2)

    def _from_length(self, count: Float[Tensor, "*#any"], length: Float[Tensor, "*any"]) -> Float[Tensor, "*any"]:
        grid, log_weights, log_scales = (
            t.to(length.device) for t in (self.concentrations, self.log_weights, self.log_scales)
        )
        pairs = torch.stack([count.expand_as(length), length], -1).view(-1, 2)
        pieces = pairs.split(max(TERMS_AT_ONCE // len(grid), 1) if length.device.type == "cpu" else 1 << 18)
        found = [(_log_i0(some[:, 1:] * grid) + log_weights - some[:, :1] * log_scales).logsumexp(1) for some in pieces]
        return torch.cat(found).view(length.shape)

    def log_marginal(self, statistics: Statistics) -> Float[Tensor, "animal *any"]:
        return self._from_length(statistics[..., :1], torch.hypot(*statistics[..., 1:].chunk(2, -1))).sum(-1)

    def log_predictive(
        self, statistics: Float[Tensor, "animal context statistic"], rows: Rows, members: bool = False
    ) -> Float[Tensor, "animal context row"]:
        """It depends only on the cosine between a row and the mean. For many rows it is interpolated in that."""
        sign, count = -1 if members else 1, statistics[..., :1, None]
        x, y = statistics[..., 1:, None].chunk(2, 2)
        length, cosine = torch.hypot(x, y), (rows.mT[:, None] - torch.atan2(y, x)).cos()

        def exact(cosine: Tensor) -> Tensor:
            changed = (length.square() + 1 + 2 * sign * length * cosine).clamp(min=0).sqrt()
            return sign * (self._from_length(count + sign, changed) - self._from_length(count, length))

        if rows.shape[1] <= NODES:
            return exact(cosine).sum(2)
        nodes = (math.pi * torch.linspace(0, 1, NODES, dtype=rows.dtype, device=rows.device).square()).cos()
        table, below = exact(nodes), torch.bucketize(-cosine.contiguous(), -nodes).sub_(1).clamp_(0, NODES - 2)
        share = (cosine - nodes[below]) / nodes.diff()[below]
        return table.gather(3, below).lerp_(table.gather(3, below + 1), share).sum(2)
