"""Which agents a Module holds, and where their settings and random numbers come from."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from jaxtyping import Int, Shaped
from torch import Tensor, nn

from torchsr.core.random import Stream, stream_keys
from torchsr.core.sweep import Sweep

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Population:
    """Agents ``first`` to ``first + size - 1`` of a run. Nothing that one is given depends on the others."""

    size: int
    seed: int = 0
    first: int = 0

    @property
    def ids(self) -> Int[Tensor, " agent"]:
        """Each agent's number in the whole run."""
        return torch.arange(self.first, self.first + self.size)

    def stream(self, name: str) -> Stream:
        """Return random numbers that are independent of those under any other name."""
        return Stream(stream_keys(self.seed, self.ids, name))

    def each(self, setting: float | Sweep[Any], dtype: torch.dtype = torch.float32) -> Shaped[Tensor, " agent"]:
        """Return a numeric setting as one value per agent."""
        if isinstance(setting, Sweep):
            return torch.tensor(setting.values, dtype=dtype)[self.ids // setting.stride % len(setting.values)]
        return torch.full((self.size,), setting, dtype=dtype)


def subset(module: M, agents: slice | Int[Tensor, " chosen"]) -> M:
    """Return some agents of a Module. A slice shares the Module's memory; a list of agents copies theirs."""
    shared = {id(tensor): tensor for tensor in module.buffers()}
    state = {id(tensor): _part(tensor, agents) for tensor in module.state_dict(keep_vars=True).values()}
    return copy.deepcopy(module, shared | state)


def _part(tensor: Tensor, agents: slice | Tensor) -> Tensor:
    part = tensor.detach()[agents]
    return nn.Parameter(part, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else part


def tensor_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))
