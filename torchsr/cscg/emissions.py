"""Transfer: keep a learned graph, and learn what its states look like in a relabelled world."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import take
from torchsr.cscg.messages import Chain, normalised
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk


class Transfer(NamedTuple):
    emissions: Float[Tensor, "agent state symbol"]
    """P(new symbol | state); all zero for a state that does not exist."""
    states: Int[Tensor, "agent step"]
    """The likeliest sequence under them."""
    bits_per_step: Float[Tensor, " agent"]


def learn_emissions(model: CSCG, walk: Walk, iterations: int = 100, pseudocount: float = 1e-3) -> Transfer:
    """Run EM on the emissions alone, from uniform ones. Prune the model first: a step costs its states squared."""
    if int(walk.symbols.min()) < 0:
        raise UserError(f"symbols count from 0, but the walk has {int(walk.symbols.min())}.")
    device, alive, engine = model.counts.device, model.alive.flatten(1), model.engine()
    kept = (~alive).byte().argsort(dim=1, stable=True)[:, : int(alive.sum(1).max())]  # existing states come first
    exists, symbol = take(alive, kept), walk.symbols.to(device)
    blocks = torch.stack([own[:, states][:, :, states] for own, states in zip(model.transitions(), kept, strict=True)])
    action = walk.actions.roll(1)
    block = torch.where(walk.first | (action < 0) | (action >= model.actions), -1, action).to(device)

    def chain(counts: Float[Tensor, "agent symbol state"]) -> Chain:
        weights = (counts + pseudocount) * exists[:, None]
        return Chain(blocks, normalised(weights, 1), 1 / exists.sum(1), block, symbol)

    counts = blocks.new_ones(len(blocks), int(symbol.max()) + 1, kept.shape[1])
    for _ in range(iterations):
        counts = torch.zeros_like(counts).index_add_(1, symbol, engine.smooth(chain(counts)).found)
    learned = chain(counts)
    emissions = blocks.new_zeros(*alive.shape, counts.shape[1])
    emissions.scatter_(1, kept[..., None].expand(-1, -1, counts.shape[1]), learned.evidence.mT)
    path = engine.decode(learned).found
    states = torch.where(path >= 0, take(kept, path.clamp(min=0)), -1)
    return Transfer(emissions, states, -engine.chances(learned).double().log2().mean(1))
