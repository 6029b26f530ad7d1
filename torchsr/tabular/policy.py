"""From action values to an action."""

from typing import Literal, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.settings import Scale, Settings, Share
from torchsr.core.spaces import Spaces


class PolicySettings(Settings):
    policy: Literal["epsilon-greedy", "softmax"] = "epsilon-greedy"
    """How action values become a choice."""
    epsilon: Share = 0.1
    """ε-greedy: the chance of a random action. It is [higher in some worlds](models.md#defaults)."""
    temperature: Scale = 0.01
    """Softmax: actions are weighted by exp(Q / temperature)."""

    def resolve(self, spaces: Spaces) -> Self:
        # There a greedy agent goes back to what has just paid, and the best policy without memory is nearly even.
        if spaces.first.needs_memory and self.policy == "epsilon-greedy":
            self._prefer(PolicySettings, {"epsilon": 0.9})
        return super().resolve(spaces)

    def _explore_among_look_alikes(self, spaces: Spaces) -> None:
        """For a model whose greedy policy goes round in circles where different places look the same."""
        if spaces.first.aliased and not spaces.first.needs_memory and self.policy == "epsilon-greedy":
            self._prefer(PolicySettings, {"epsilon": 0.3})

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = "epsilon" if self.policy == "softmax" else "temperature"
        return super().without_effect(spaces) | {unused: f"model.policy = '{self.policy}'"}


class Policy(nn.Module):
    """ε-greedy with ties broken at random, or softmax."""

    epsilon: Float[Tensor, " agent"]
    temperature: Float[Tensor, " agent"]

    def __init__(self, settings: PolicySettings, population: Population) -> None:
        super().__init__()
        self.softmax = settings.policy == "softmax"
        self.register_buffer("epsilon", population.each(settings.epsilon))
        self.register_buffer("temperature", population.each(settings.temperature))
        self.stream = population.stream("act")

    def forward(
        self, q: Float[Tensor, "agent action"], available: Bool[Tensor, "agent action"], counter: Int[Tensor, " agent"]
    ) -> Int[Tensor, " agent"]:
        explore, pick = self.stream.pair(counter)
        q = torch.where(available, q, -torch.inf)
        best = q.amax(1, keepdim=True)
        if self.softmax:
            return choose(((q - best) / self.temperature[:, None]).exp(), pick)
        return choose(torch.where((explore < self.epsilon)[:, None], available, q == best).float(), pick)
