"""Misread observations. A state shows its own symbol with chance 1 − ε, and each of the K − 1 others with ε / (K − 1).

Any state may then lie behind any observation, so a message covers all the states, and a step costs their square.
"""

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import take
from torchsr.cscg.messages import Chain, normalised
from torchsr.cscg.walk import Walk


def confusion(noise: Float[Tensor, " agent"], symbols: int) -> Float[Tensor, "agent seen own"]:
    """Return the chance of seeing each symbol in a state of each symbol. A lone symbol cannot be misread."""
    noise = noise[:, None, None] * (symbols > 1)
    same = torch.eye(symbols, dtype=torch.bool, device=noise.device)
    return torch.where(same, 1 - noise, noise / max(symbols - 1, 1))


class AllStates:
    """A population's existing states, laid along a walk. A state's *place* is its rank among its agent's."""

    def __init__(self, alive: Bool[Tensor, "agent symbol clone"], actions: int, walk: Walk) -> None:
        (_, self.symbols, self.most), flat = alive.shape, alive.flatten(1)
        self.states = (~flat).byte().argsort(dim=1, stable=True)[:, : int(flat.sum(1).max())]
        self.exists, links = take(flat, self.states), walk.links(self.symbols, actions, alive.device)
        self.symbol, self.block = links.symbol, torch.where(links.block >= 0, walk.actions.roll(1).to(alive.device), -1)

    def _entries(self) -> tuple[Tensor, slice, Tensor, Tensor, Tensor, Tensor]:
        agent = torch.arange(len(self.states), device=self.states.device)[:, None, None]
        source, target = self.states[:, :, None], self.states[:, None]
        return agent, slice(None), source // self.most, target // self.most, source % self.most, target % self.most

    def gather(self, counts: Float[Tensor, "agent action symbol next_symbol clone next_clone"]) -> Tensor:
        """Return the counts as [agent, action, place, next place]."""
        return rearrange(counts[self._entries()], "k i j a -> k a i j")

    def scatter(self, found: Float[Tensor, "agent action place next"], counts: Tensor) -> None:
        counts.zero_()[self._entries()] = rearrange(found, "k a i j -> k i j a")

    def chain(self, counts: Float[Tensor, "agent action place next"], pseudocount: Tensor, noise: Tensor) -> Chain:
        exists = self.exists[:, None]
        blocks = normalised((counts + pseudocount[:, None, None, None]) * exists[..., None] * exists[:, None], 3)
        evidence = take(confusion(noise, self.symbols).mT, self.states // self.most).mT * exists
        unknown = torch.nn.functional.pad(evidence, (0, 0, 0, 1))  # no state emits an unknown symbol
        return Chain(blocks, unknown, 1 / self.exists.sum(1).clamp(min=1).to(blocks.dtype), self.block, self.symbol)

    def spread(self, beliefs: Float[Tensor, "agent step place"]) -> Float[Tensor, "agent step state"]:
        whole = beliefs.new_zeros(*beliefs.shape[:2], self.symbols * self.most)
        return whole.scatter_(2, self.states[:, None].expand_as(beliefs), beliefs)

    def numbered(self, path: Int[Tensor, "agent step"]) -> Int[Tensor, "agent step"]:
        return torch.where(path >= 0, take(self.states, path.clamp(min=0)), -1)

    def share_misread(self, smoothed: Float[Tensor, "agent step place"]) -> Float[Tensor, " agent"]:
        """Return the expected share of the steps whose state has another symbol, which is EM's new ε."""
        seen = smoothed.new_zeros(len(smoothed), self.symbols + 1, smoothed.shape[2], dtype=torch.float64)
        seen.index_add_(1, self.symbol, smoothed.double())
        right = seen.gather(1, (self.states // self.most)[:, None]).sum((1, 2))
        return (1 - right / seen.sum((1, 2)).clamp(min=1)).clamp(min=0).to(smoothed.dtype)
