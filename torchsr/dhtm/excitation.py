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


@torch.library.custom_op("torchsr::excite", mutates_args=())
def _excite(source: Tensor, efficiency: Tensor, factor: Tensor, cell: Tensor, messages: Tensor, cells: int) -> Tensor:
    (agents, slots, synapses), (_, branches, inputs) = source.shape, messages.shape
    kind = torch.int32 if max(source.numel(), agents * inputs) < 2**31 else torch.int64
    rows = torch.arange(0, source.numel() + 1, synapses, dtype=kind, device=source.device)
    columns = source + torch.arange(0, agents * inputs, inputs, dtype=kind, device=source.device)[:, None, None]

    def times(values: Tensor, vectors: Tensor) -> Float[Tensor, "branch agent slot"]:
        with warnings.catch_warnings(action="ignore"):  # torch calls CSR a beta
            matrix = torch.sparse_csr_tensor(
                rows, columns.view(-1), values.reshape(-1), (agents * slots, agents * inputs), check_invariants=False
            )
        return torch.stack([matrix @ vector for vector in vectors]).view(branches, agents, slots)

    beliefs = messages.transpose(0, 1).reshape(branches, -1)
    mean = times(efficiency, torch.where(beliefs >= THRESHOLD, beliefs, SILENT)).clamp_(min=0).div_(synapses)
    independent = times(1 - efficiency, beliefs.clamp(min=THRESHOLD).log())
    excitation = independent.exp_().mul_(mean).mul_(factor)  # exp(E), by eq. 7
    owners = cell.long().expand(branches, -1, -1)
    strongest = messages.new_zeros(branches, agents, cells).scatter_reduce_(2, owners, excitation, "amax")
    return strongest.transpose(0, 1).contiguous()


@_excite.register_fake
def _(source: Tensor, efficiency: Tensor, factor: Tensor, cell: Tensor, messages: Tensor, cells: int) -> Tensor:
    return messages.new_empty(*messages.shape[:2], cells)


def excite(
    source: Int[Tensor, "agent slot synapse"],
    efficiency: Float[Tensor, "agent slot synapse"],
    factor: Float[Tensor, "agent slot"],
    cell: Int[Tensor, "agent slot"],
    messages: Float[Tensor, "agent branch input"],
    cells: int,
) -> Float[Tensor, "agent branch cell"]:
    """Return exp(E) of each cell's most excited segment; 0 if none counts. An empty slot has a factor of 0."""
    strongest: Tensor = _excite(source, efficiency, factor, cell, messages, cells)
    return strongest
