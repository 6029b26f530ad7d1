"""EM to convergence for many clone graphs, each on a short walk of its own.

It runs in the CPU's kernel, with one copy each way from a GPU. A scan there would take a thousand launches for each of
up to hundreds of iterations.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import take
from torchsr.core.threads import spread
from torchsr.cscg.fused import converged_counts
from torchsr.cscg.messages import Chain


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
    start, block, row = blocks.cpu(), block.cpu(), row.cpu()
    lengths, most = written.sum(1).tolist(), iterations.tolist()
    counts, clones = torch.zeros_like(start), start.shape[2]
    evidence, first = torch.ones(1, 1, clones), torch.full((1,), 1 / clones)

    def fit(graph: int) -> None:
        steps = block[graph, : lengths[graph]]
        used = int(steps.max()) + 1
        chain = Chain(start[graph, None, :used], evidence, first, steps, steps * 0)
        rows = np.unique(row[graph, :used].numpy(), return_inverse=True)[1]
        counts[graph, :used] = converged_counts(chain, rows, most[graph], tolerance)

    spread(fit, len(start))
    return counts.to(blocks.device)
