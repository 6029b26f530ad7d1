"""The Chinese restaurant prior, and the paper's evidence ratios. A positive ratio means the same map.

``alpha`` is a number, one per animal, or a column [α, 1], which gives every result an axis for α in front.
"""

import math
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.indexing import one_hot
from torchsr.remapping.likelihood import Likelihood, Rows, Statistics, if_shared, positive
from torchsr.remapping.von_mises import VonMises

Alpha = float | Float[Tensor, "*sweep #animal"]
Labels = Int[Tensor, "#animal row"]

ALPHA = 0.1


def log_prior_of_sizes(sizes: Float[Tensor, "*any context"], alpha: Float[Tensor, "*#any"]) -> Float[Tensor, "*any"]:
    """Return log P(c) = K log α + Σ log Γ(nₖ) + log Γ(α) − log Γ(N + α)."""
    normaliser = alpha.lgamma() - (sizes.sum(-1) + alpha).lgamma()
    return (sizes > 0).sum(-1) * alpha.log() + sizes.clamp(min=1).lgamma().sum(-1) + normaliser


def _numbered(labels: Any, like: Rows | None = None) -> tuple[Labels, int]:
    """Return the labels renumbered from 0, and how many there are."""
    numbers = torch.as_tensor(labels)
    fits = numbers.dim() == 2 and (
        like is None or (len(numbers) in (1, len(like)) and numbers.shape[1] == like.shape[1])
    )
    if not fits or numbers.is_floating_point() or not numbers.numel():
        raise UserError(
            f"labels are {numbers.dtype} of shape {list(numbers.shape)}, not integers as [animals or 1, rows]."
        )
    distinct, places = numbers.unique(return_inverse=True)
    return places if like is None else places.to(like.device), len(distinct)


def alpha_for(alpha: Alpha, like: Tensor) -> Tensor:
    numbers = positive("alpha", alpha).to(like.device)
    if numbers.dim() and len(like) not in (1, numbers.shape[-1]) and numbers.shape[-1] != 1:
        raise UserError(
            f"alpha has {numbers.shape[-1]} values for {len(like)} animals. To try each on all, give a column."
        )
    return numbers


def log_prior(labels: Labels, alpha: Alpha = ALPHA) -> Float[Tensor, "*sweep animal"]:
    """Return the prior of the partition that each animal's labels make."""
    sizes = one_hot(*_numbered(labels)).double().sum(1)
    return log_prior_of_sizes(sizes, alpha_for(alpha, sizes))


def joint_of(likelihood: Likelihood, contexts: Float[Tensor, "animal context statistic"], alpha: Tensor) -> Tensor:
    return log_prior_of_sizes(if_shared(contexts[..., 0]), alpha) + likelihood.log_marginal(contexts).sum(-1)


def log_joint(
    likelihood: Likelihood, rows: Rows, labels: Labels, alpha: Alpha = ALPHA
) -> Float[Tensor, "*sweep animal"]:
    """Return J(c) = log P(c) + Σ log p(Yₖ)."""
    rows = likelihood.checked(rows)
    return joint_of(likelihood, likelihood.grouped(rows, *_numbered(labels, rows)), alpha_for(alpha, rows))


def partition_ratio(
    likelihood: Likelihood, rows: Rows, labels: Labels, alpha: Alpha = ALPHA
) -> Float[Tensor, "*sweep animal"]:
    """Return J(one context) − J(the labels' contexts)."""
    rows = likelihood.checked(rows)
    contexts, alpha = likelihood.grouped(rows, *_numbered(labels, rows)), alpha_for(alpha, rows)
    return joint_of(likelihood, contexts.sum(1, keepdim=True), alpha) - joint_of(likelihood, contexts, alpha)


def _choices(likelihood: Likelihood, contexts: Statistics, probes: Rows) -> tuple[Tensor, Tensor]:
    """Return log[nₖ p(y | Yₖ)] as [animal, context, probe], and log p(y) as [animal, probe]."""
    alone = likelihood.statistics(likelihood.checked(probes, "probes").to(contexts.device)[:, :, None])
    if len(alone) not in (1, len(contexts)):
        raise UserError(f"there are probes for {len(alone)} animals, and rows for {len(contexts)}.")
    before = if_shared(contexts[..., 0]).log() - likelihood.log_marginal(contexts)
    return likelihood.log_marginal(contexts[:, :, None] + alone[:, None]) + before[..., None], likelihood.log_marginal(
        alone
    )


def state_ratio(
    likelihood: Likelihood, rows: Rows, probes: Float[Tensor, "#animal probe feature"], alpha: Alpha = ALPHA
) -> Float[Tensor, "*sweep animal probe"]:
    """Return log[n p(y | Y)] − log[α p(y)]: each probe joins the context of the rows, against opening a new one."""
    rows = likelihood.checked(rows)
    joins, opens = _choices(likelihood, likelihood.statistics(rows)[:, None], probes)
    return joins[:, 0] - opens - alpha_for(alpha, rows).log()[..., None]


def morph_ratio(
    likelihood: Likelihood,
    rows: Rows,
    labels: Labels,
    probes: Float[Tensor, "#animal probe feature"],
    alpha: Alpha = ALPHA,
) -> Float[Tensor, "*sweep animal probe"]:
    """Return the log odds that a probe shares the context of the lowest label, when the rows may be one context or
    the labels' several. As in the authors' code, the probe does not bear on which."""
    rows = likelihood.checked(rows)
    apart, alpha, same, other = likelihood.grouped(rows, *_numbered(labels, rows)), alpha_for(alpha, rows), [], []
    for contexts in (apart.sum(1, keepdim=True), apart):
        joins, opens = _choices(likelihood, contexts, probes)
        elsewhere = joins[:, 1:].logsumexp(1).logaddexp(opens + alpha.log()[..., None])
        weight = joint_of(likelihood, contexts, alpha)[..., None] - joins[:, 0].logaddexp(elsewhere)
        same.append(weight + joins[:, 0])
        other.append(weight + elsewhere)
    return torch.logaddexp(*same) - torch.logaddexp(*other)


def best_rotation(
    likelihood: VonMises, rows: Rows, probes: Float[Tensor, "#animal probe feature"], steps: int = 360
) -> Float[Tensor, "animal probe"]:
    """Return the offset φ in [−π, π), common to all features, that maximises p(y − φ | Y)."""
    rows, probes = likelihood.checked(rows), likelihood.checked(probes, "probes")
    check_allocation(32 * steps * len(rows) * probes[0].numel(), steps=steps, animals=len(rows))
    offsets = (torch.arange(steps).to(rows) / steps - 0.5) * (2 * math.pi)
    turned = (probes.to(rows)[:, :, None] - offsets[:, None]).flatten(1, 2)
    fits = likelihood.log_predictive(likelihood.statistics(rows)[:, None], turned)
    return offsets[fits.view(len(rows), -1, steps).argmax(2)]
