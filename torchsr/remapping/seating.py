"""The step that the filter and the sampler share: where one more row may sit."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

IMPOSSIBLE = -1e300


def log_seats(sizes: Float[Tensor, "animal any context"], alpha: Float[Tensor, " #animal"]) -> Tensor:
    """Return the Chinese restaurant's log weights: nₖ for a context, and α for the first empty slot, if any."""
    empty = sizes < 0.5
    opening = torch.where(empty.cumsum(2) == 1, alpha.log().view(-1, 1, 1), IMPOSSIBLE)
    return torch.where(empty, opening, sizes.clamp(min=1).log())


def in_order_of_appearance(labels: Int[Tensor, "*any row"]) -> Int[Tensor, "*any row"]:
    """Renumber contexts from 0 as they first occur, so that equal partitions have equal labels."""
    rows = labels.shape[-1]
    first = labels.new_full((*labels.shape[:-1], int(labels.max()) + 1), rows)
    first.scatter_reduce_(-1, labels, torch.arange(rows, device=labels.device).expand_as(labels), "amin")
    return first.argsort(-1).argsort(-1).gather(-1, labels)
