"""Values as a weighted sum of successor features: V = Mw over states, or Q = Hw over state-action pairs."""

from typing import Literal, Self

import torch
from einops import einsum
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import padded, take
from torchsr.core.population import Population
from torchsr.core.settings import Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.tabular import rules


class WeightSettings(Settings):
    weight_rule: Literal["td", "reward"] | None = None
    """Learn w from the TD error (eq. 8), or from each state's reward. Default: td, or reward in a stochastic world."""
    weight_rate: Share = 0.1
    """The learning rate α_w."""

    def resolve(self, spaces: Spaces) -> Self:
        # Noisy TD errors can turn the values before a goal negative, and a few agents then never go there again.
        if self.weight_rule is None:
            self.weight_rule = "reward" if spaces.first.stochastic else "td"
        return super().resolve(spaces)


class Features(nn.Module):
    """A successor matrix, which starts as the identity, and reward weights, which start at zero.

    Rows are stored padded with zeros to ``width``.
    """

    successor: Float[Tensor, "agent item width"]  # M or H
    weights: Float[Tensor, "agent width"]  # w
    weight_rate: Float[Tensor, " agent"]

    def __init__(self, settings: WeightSettings, items: int, population: Population) -> None:
        super().__init__()
        self.width = padded(items)
        self.by_reward = settings.weight_rule == "reward"
        self.register_buffer("successor", torch.zeros(population.size, items, self.width))
        self.successor.diagonal(dim1=1, dim2=2).fill_(1.0)
        self.register_buffer("weights", torch.zeros(population.size, self.width))
        self.register_buffer("weight_rate", population.each(settings.weight_rate))

    def matrix(self) -> Float[Tensor, "agent item future"]:
        """Return a view of the successor matrix without its padding."""
        return self.successor[:, :, : self.successor.shape[1]]

    def values(self) -> Float[Tensor, "agent item"]:
        """Return Mw (eq. 7)."""
        return einsum(self.successor, self.weights, "agent item future, agent future -> agent item")

    def value_at(self, items: Int[Tensor, "agent some"]) -> Float[Tensor, "agent some"]:
        rows = take(self.successor, items)
        if torch.compiler.is_compiling():  # this form is fused with the look-up; the other makes one pass fewer
            return (rows * self.weights[:, None]).sum(2)
        return torch.bmm(self.weights[:, None], rows.mT)[:, 0]

    def learn_weights(self, rows: rules.Rows, reward: Float[Tensor, " agent"], where: Bool[Tensor, " agent"]) -> None:
        """Move w by the rule that the settings name."""
        if self.by_reward:
            rules.delta_rule(self.weights, rows.item, reward, self.weight_rate * where)
        else:
            rules.weight_td_update(self.weights, rows, reward, self.weight_rate * where)
