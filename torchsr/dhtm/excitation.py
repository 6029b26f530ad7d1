"""Equations 7 and 8, as sparse products over the whole population.

Every agent has the same number of slots for segments, and every segment the same number of synapses. The population
is therefore one block-diagonal CSR matrix with constant row pointers, a row per slot and a column per input. Sparse
tensors neither compile nor run on ``meta``, so the products sit inside a custom op.
"""

import warnings

import torch
from jaxtyping import Float, Int
from torch import Tensor

THRESHOLD = 1e-4  # a segment counts only if all its inputs are believed this much
SILENT = -1e30
# Slots are taken in slabs, whose products for all branches hold at most so many numbers for each slot of the memory.
SLAB, FEWEST = 3, 256


@torch.library.custom_op("torchsr::excite", mutates_args=())
def _excite(
    source: Tensor, efficiency: Tensor, factor: Tensor, cell: Tensor, reach: Tensor, messages: Tensor, cells: int
) -> Tensor:
    (agents, slots, _), branches, filled = source.shape, messages.shape[1], int(reach)
    beliefs = messages.mT.flatten(0, 1)
    believed, logs = torch.where(beliefs >= THRESHOLD, beliefs, SILENT), beliefs.clamp(min=THRESHOLD).log_()
    strongest, stride = messages.new_zeros(agents, cells, branches), max(SLAB * slots // (branches + SLAB), FEWEST)
    for first in range(0, filled, stride):
        some = slice(first, min(first + stride, filled))
        excitation = _excitation(source[:, some], efficiency[:, some], believed, logs).mul_(factor[:, some, None])
        # An empty slot adds nothing, wherever it goes. At one cell, a GPU's atomic updates would wait for each other.
        elsewhere = torch.arange(some.start, some.stop, device=cell.device) % cells
        owners = torch.where(factor[:, some] > 0, cell[:, some], elsewhere)
        strongest.scatter_reduce_(1, owners[..., None].expand_as(excitation), excitation, "amax")
        del excitation, owners
    return strongest.mT.contiguous()


def _excitation(
    source: Tensor, efficiency: Tensor, believed: Float[Tensor, "agent_input branch"], logs: Tensor
) -> Float[Tensor, "agent slot branch"]:
    """Return exp(E) by eq. 7, before the factor."""
    (agents, slots, synapses), inputs = source.shape, len(logs)
    kind = torch.int32 if max(source.numel(), inputs) < 2**31 else torch.int64
    rows = torch.arange(0, source.numel() + 1, synapses, dtype=kind, device=source.device)
    columns = source + torch.arange(0, inputs, inputs // agents, dtype=kind, device=source.device)[:, None, None]

    def times(values: Tensor, vectors: Tensor) -> Tensor:
        with warnings.catch_warnings(action="ignore"):  # torch calls CSR a beta
            matrix = torch.sparse_csr_tensor(
                rows, columns.reshape(-1), values.reshape(-1), (agents * slots, inputs), check_invariants=False
            )
        result = vectors.new_zeros(agents * slots, vectors.shape[1])
        return torch.addmm(result, matrix, vectors, out=result).view(agents, slots, -1)

    mean = times(efficiency, believed).clamp_(min=0).div_(synapses)
    return times(1 - efficiency, logs).exp_().mul_(mean)


@_excite.register_fake
def _(
    source: Tensor, efficiency: Tensor, factor: Tensor, cell: Tensor, reach: Tensor, messages: Tensor, cells: int
) -> Tensor:
    return messages.new_empty(*messages.shape[:2], cells)


def excite(
    source: Int[Tensor, "agent slot synapse"],
    efficiency: Float[Tensor, "agent slot synapse"],
    factor: Float[Tensor, "agent slot"],
    cell: Int[Tensor, "agent slot"],
    reach: Int[Tensor, ""],
    messages: Float[Tensor, "agent branch input"],
    cells: int,
) -> Float[Tensor, "agent branch cell"]:
    """Return exp(E) of each cell's most excited segment; 0 if none counts. An empty slot has a factor of 0.

    Only the first ``reach`` slots are read.
    """
    strongest: Tensor = _excite(source, efficiency, factor, cell, reach, messages, cells)
    return strongest
