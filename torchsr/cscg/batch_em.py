"""EM to convergence for many clone graphs at once, each on a short walk of its own. ``kernels/em.py`` is its twin."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import take
from torchsr.cscg.messages import FLOOR, Chain
from torchsr.cscg.scan import ScanMessages


def distinct(moves: Int[Tensor, "graph step"]) -> tuple[Int[Tensor, "graph block"], Int[Tensor, "graph step"]]:
    """Return each walk's distinct moves, padded with -1, and each step's place among them. -1 is no move."""
    ordered, order = moves.sort(1)
    rank = ((ordered >= 0) & (ordered != torch.nn.functional.pad(ordered, (1, -1), value=-1))).cumsum(1)
    found = moves.new_full((len(moves), int(rank.max()) + 1), -1).scatter_(1, rank, ordered)
    return found[:, 1:], torch.empty_like(rank).scatter_(1, order, rank - 1)


def row_totals(
    counts: Float[Tensor, "graph block clone next"], row: Int[Tensor, "graph block"]
) -> Float[Tensor, "graph block clone 1"]:
    """Return each clone's counts, summed over the blocks of one row."""
    sums = counts.sum(3).double()
    totals = sums.new_zeros(len(sums), int(row.max()) + 1, sums.shape[2])
    return take(totals.scatter_add_(1, row[..., None].expand_as(sums), sums), row)[..., None].to(counts.dtype)


def converge(
    blocks: Float[Tensor, "graph block clone next"],
    block: Int[Tensor, "graph step"],
    row: Int[Tensor, "graph block"],
    written: Bool[Tensor, "graph step"],
    iterations: Int[Tensor, " graph"],
    tolerance: float,
) -> Float[Tensor, "graph block clone next"]:
    """Return each graph's expected counts in its last iteration. There is no pseudocount, and all clones exist."""
    clones, going = blocks.shape[2], torch.arange(len(blocks), device=blocks.device)
    result, last = torch.zeros_like(blocks), torch.full_like(going, -torch.inf, dtype=torch.float64)
    for iteration in range(1, int(iterations.max()) + 1):
        evidence, start = blocks.new_ones(len(going), 1, clones), blocks.new_full((len(going),), 1 / clones)
        chances, counts = ScanMessages().count(Chain(blocks, evidence, start, block[going], block[going] * 0))
        result[going], steps = counts, written[going]
        likelihood = (chances.clamp(min=FLOOR).log().double() * steps).sum(1) / steps.sum(1)
        more = ((likelihood - last >= tolerance) & (iterations[going] > iteration)).nonzero()[:, 0]
        if not len(more):
            break
        going, last, counts = going[more], likelihood[more], counts[more]
        blocks = counts / row_totals(counts, row[going]).clamp(min=FLOOR)
    return result
