"""Message passing along a walk: the definition, in torch. ``fused.py`` and ``scan.py`` do the same faster.

A message covers only the clones of the step's symbol, and is scaled to sum to 1, so no length underflows.
An *impossible* step has chance 0, and the belief begins afresh there as at an episode's start. A symbol that no clone
emits leaves the belief all zero.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

FLOOR = 1e-30  # a smaller probability counts as 0, so that dividing by one cannot overflow float32


def normalised(weights: Tensor, axis: int) -> Tensor:
    """Return weights that sum to 1 along an axis, or stay all zero."""
    return weights / weights.sum(axis, keepdim=True).clamp(min=FLOOR)


class Chain(NamedTuple):
    """A population's models, laid along one walk."""

    blocks: Float[Tensor, "agent block clone next"]
    """Transition probabilities."""
    evidence: Float[Tensor, "agent symbol clone"]
    """The chance that a clone emits the symbol."""
    start: Float[Tensor, " agent"]
    """The chance of each state at an episode's start."""
    block: Int[Tensor, " step"]
    """The block that leads to each step; -1 where an episode begins."""
    symbol: Int[Tensor, " step"]


class Messages(NamedTuple):
    chance: Float[Tensor, "agent step"]
    """P(symbol | the episode so far)."""
    found: Tensor
    """What was asked for."""


def _forward(chain: Chain, best: bool = False) -> Messages:
    agents, _, clones = chain.evidence.shape
    chances = chain.start.new_empty(agents, len(chain.block))
    beliefs: list[Tensor] = []
    for t, (block, symbol) in enumerate(zip(chain.block.tolist(), chain.symbol.tolist(), strict=True)):
        evidence = chain.evidence[:, symbol]
        if block < 0:
            joint = chain.start[:, None] * evidence
        else:
            ways = beliefs[-1][:, :, None] * chain.blocks[:, block]
            joint = (ways.amax(1) if best else ways.sum(1)) * evidence
        joint = joint * (joint > FLOOR)
        chances[:, t] = joint.sum(1)
        joint = torch.where(chances[:, t, None] > 0, joint, evidence)
        beliefs.append(normalised(joint, 1))
    return Messages(chances, torch.stack(beliefs, 1).view(agents, -1, clones))


def _backward(chain: Chain, forward: Messages, counts: Tensor | None) -> None:
    """Turn filtered beliefs into smoothed ones in place, and add each step's P(clone, next clone) to ``counts``."""
    chances, beliefs = forward
    for t, block in reversed(list(enumerate(chain.block.tolist()))):
        if block >= 0:
            ways = beliefs[:, t - 1, :, None] * chain.blocks[:, block]
            linked = chances[:, t, None] > 0
            pairs = ways * (beliefs[:, t] * linked / ways.sum(1).clamp(min=FLOOR))[:, None]
            smoothed = pairs.sum(2)
            smoothed = normalised(smoothed, 1)
            beliefs[:, t - 1] = torch.where(linked, smoothed, beliefs[:, t - 1])
            if counts is not None:
                counts[:, block] += pairs


class TorchMessages:
    def filter(self, chain: Chain) -> Messages:
        """Find P(clone | the walk so far), as [agent, step, clone]."""
        return _forward(chain)

    def smooth(self, chain: Chain) -> Messages:
        """Find P(clone | the whole episode), as [agent, step, clone]."""
        messages = _forward(chain)
        _backward(chain, messages, None)
        return messages

    def count(self, chain: Chain) -> Messages:
        """Find the expected number of each transition, in the shape of ``chain.blocks``."""
        messages, counts = _forward(chain), torch.zeros_like(chain.blocks, dtype=torch.float64)
        _backward(chain, messages, counts)
        return Messages(messages.chance, counts.to(chain.blocks.dtype))

    def decode(self, chain: Chain) -> Messages:
        """Find the likeliest sequence of clones, as [agent, step]; -1 where no clone emits the symbol."""
        chances, scores = _forward(chain, best=True)
        path, agent = scores.argmax(2), torch.arange(len(scores), device=scores.device)
        for t, block in reversed(list(enumerate(chain.block.tolist()))):
            if block >= 0:
                before = (scores[:, t - 1] * chain.blocks[agent, block, :, path[:, t]]).argmax(1)
                path[:, t - 1] = torch.where(chances[:, t] > 0, before, path[:, t - 1])
        return Messages(chances, torch.where(scores.sum(2) > 0, path, -1))

    def chances(self, chain: Chain) -> Float[Tensor, "agent step"]:
        return _forward(chain).chance
