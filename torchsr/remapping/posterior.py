"""The posterior over partitions of a whole sequence: exactly for a short one, and by Gibbs sampling for any."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.indexing import one_hot
from torchsr.core.population import Population
from torchsr.remapping.evidence import ALPHA, alpha_for
from torchsr.remapping.likelihood import Likelihood, PerAnimal, Rows
from torchsr.remapping.seating import in_order_of_appearance, log_seats

MOST_ROWS = 11  # which have 678,570 partitions
MOST_SWEEPS = 1_000_000
FIRST_CONTEXTS = 16  # that there is room for; it doubles whenever a chain has filled it


class Posterior(NamedTuple):
    labels: Int[Tensor, "partition row"]
    """Every partition, with contexts numbered as they first occur."""
    log_probabilities: Float[Tensor, "animal partition"]
    log_evidence: Float[Tensor, " animal"]
    """log p(Y), over all partitions."""


def all_partitions(rows: int) -> Int[Tensor, "partition row"]:
    labels = torch.zeros(1, 1, dtype=torch.int64)
    for row in range(1, rows):
        parent, label = (torch.arange(row + 1) <= labels.amax(1, keepdim=True) + 1).nonzero().T
        labels = torch.cat([labels[parent], label[:, None]], 1)
    return labels


def exact_posterior(likelihood: Likelihood, rows: Rows, alpha: PerAnimal = ALPHA) -> Posterior:
    """Score every partition. Each is a sum over its contexts, so only the 2ⁿ subsets of the rows need a marginal."""
    rows = likelihood.checked(rows)
    count, alpha = rows.shape[1], alpha_for(alpha, rows).view(-1, 1)
    if count > MOST_ROWS:
        raise UserError(f"{count} rows are too many to enumerate; the limit is {MOST_ROWS}. Use gibbs_samples.")
    labels = all_partitions(count).to(rows.device)
    check_allocation(24 * len(rows) * (len(labels) + 2**count * likelihood.width), animals=len(rows), rows=count)
    bits = 1 << torch.arange(count, device=rows.device)
    members = ((torch.arange(2**count, device=rows.device)[:, None] & bits) > 0).to(rows)
    subsets = members @ likelihood.statistics(rows[:, :, None])
    terms = likelihood.log_marginal(subsets) + subsets[..., 0].lgamma() + alpha.log()
    terms[:, 0] = 0
    contexts = torch.zeros_like(labels).scatter_add_(1, labels, bits.expand_as(labels))
    joint = sum(terms[:, subset] for subset in contexts.T) + alpha.lgamma() - (count + alpha).lgamma()
    return Posterior(labels, joint.log_softmax(1), joint.logsumexp(1))


def gibbs_samples(
    likelihood: Likelihood,
    rows: Rows,
    alpha: PerAnimal = ALPHA,
    *,
    samples: int = 1000,
    chains: int = 100,
    burn_in: int = 20,
    contexts: int | None = None,
    seed: int = 0,
) -> Int[Tensor, "animal sample row"]:
    """Return partitions, with at most ``contexts`` contexts if given, by collapsed Gibbs sampling (Neal 2000).

    Each chain seats the rows one by one, sweeps over them ``burn_in`` times, and then gives a sample with each sweep.
    """
    rows = likelihood.checked(rows)
    most = rows.shape[1] if contexts is None else contexts
    contexts = FIRST_CONTEXTS if contexts is None else contexts
    if min(samples, chains, contexts, burn_in + 1) < 1:
        raise UserError(f"{samples = }, {chains = } and {contexts = } must be at least 1, and {burn_in = } at least 0.")
    (animals, count, _), chains, alpha = rows.shape, min(chains, samples), alpha_for(alpha, rows).view(-1)
    sweeps = burn_in + -(-samples // chains)
    size = 8 * animals * (2 * samples * count + 4 * chains * min(contexts, count) * likelihood.width)
    check_allocation(size, animals=animals, rows=count, samples=samples, chains=chains)
    if sweeps > MOST_SWEEPS:
        raise UserError(f"burn_in + samples / chains is {sweeps:,} sweeps, and the limit is {MOST_SWEEPS:,}.")
    stream, contexts = Population(animals, seed).stream("gibbs").to(rows.device), min(contexts, count)
    each = likelihood.statistics(rows[:, :, None])[:, :, None, None]
    sums = rows.new_zeros(animals, chains, contexts, likelihood.width)
    labels = torch.full((animals, chains, count), -1, device=rows.device)
    counter, kept = torch.arange(chains, device=rows.device).expand(animals, -1), []
    for sweep in range(1 + sweeps):
        for row in range(count):
            if contexts < min(most, count) and (sums[..., 0] > 0.5).all(2).any():
                sums = torch.cat([sums, torch.zeros_like(sums)], 2)
                contexts *= 2
            sums.addcmul_(one_hot(labels[..., row], contexts)[..., None], each[:, row], value=-1)
            sums.mul_(sums[..., :1] > 0.5)  # an emptied context keeps no rounding error
            fit = likelihood.log_marginal(sums + each[:, row]) - likelihood.log_marginal(sums)
            running = (fit + log_seats(sums[..., 0], alpha)).softmax(2).cumsum(2)
            draw = stream.pair(counter + (sweep * count + row) * chains)[0]
            labels[..., row] = (running <= draw[..., None] * running[..., -1:]).sum(2)
            sums.addcmul_(one_hot(labels[..., row], contexts)[..., None], each[:, row])
        if sweep > burn_in:
            kept.append(in_order_of_appearance(labels))
    return torch.cat(kept, 1)[:, :samples]
