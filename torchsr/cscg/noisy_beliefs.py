"""What a factorial CSCG does differently when its observations may be misread."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import assign, one_hot
from torchsr.core.population import Population
from torchsr.core.sweep import Sweep
from torchsr.cscg.fused import converged_counts
from torchsr.cscg.messages import FLOOR, Chain, normalised
from torchsr.cscg.noise import confusion
from torchsr.cscg.storage import DenseGraphs, Shape, SparseGraphs


class NoisyBeliefs(nn.Module):
    """Each variable's belief covers all its states, and not only the clones of the symbol that was seen."""

    noise: Float[Tensor, " agent"]
    belief: Float[Tensor, "agent variable state"]

    def __init__(self, shape: Shape, noise: float | Sweep[float], population: Population) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("noise", population.each(noise))
        self.register_buffer("belief", torch.full((population.size, shape.variables, shape.states), 1 / shape.states))

    def shown(self, own: Float[Tensor, "agent *any symbol"]) -> Float[Tensor, "agent *any symbol"]:
        """Turn the chances of the state's own symbol into those of the observation."""
        noise = self.noise.view(-1, *[1] * (own.dim() - 1))
        others = (own.sum(-1, keepdim=True) - own) / max(self.shape.symbols - 1, 1)
        return own.lerp(others, noise) if self.shape.symbols > 1 else own

    def observe(
        self,
        graphs: DenseGraphs | SparseGraphs,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        """An action of -1 begins an episode. Return what was expected."""
        taken = one_hot(action.clamp(min=0), self.shape.actions) * (action >= 0)[:, None]
        pairs = (self.belief[:, :, None] * taken[:, None, :, None]).flatten(0, 1).flatten(1)
        ahead = normalised(graphs.ahead(pairs[:, None]), 2).view(*symbols.shape, self.shape.symbols, -1)
        evidence = self.shown(one_hot(symbols, self.shape.symbols))[..., None]  # the confusions are symmetric
        joint = ahead * evidence
        joint = torch.where(joint.sum((2, 3), keepdim=True) > FLOOR, joint, evidence)
        assign(self.belief, normalised(joint.flatten(2), 2), where)
        return self.shown(ahead.sum(3))

    def counts(
        self,
        agent: int,
        start: Float[Tensor, "action state next"],
        seen: Int[Tensor, " step"],
        led: Int[Tensor, " step"],
        iterations: int,
        tolerance: float,
    ) -> Float[Tensor, "action state next"]:
        """Return one graph's expected counts, once EM on a batch has converged."""
        evidence = confusion(self.noise[agent, None].cpu(), self.shape.symbols).repeat_interleave(self.shape.clones, 2)
        first = torch.full((1,), 1 / self.shape.states, device="cpu")
        chain = Chain(start[None].cpu(), evidence, first, led.cpu().contiguous(), seen.cpu().contiguous())
        return converged_counts(chain, np.arange(len(start)), iterations, tolerance).to(start.device)
