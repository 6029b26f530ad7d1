"""The memory of an agent that can see its state."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import one_hot, put, take
from torchsr.core.population import Population
from torchsr.core.roles import Memory, Observation, Transition
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces


class IdentityMemory(Memory):
    """Believes the last observation, and predicts the next by counting. An untried action predicts staying put."""

    state: Int[Tensor, " agent"]
    counts: Float[Tensor, "agent pair next"]

    def __init__(self, settings: Settings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.register_buffer("state", torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("counts", torch.zeros(population.size, spaces.states * spaces.actions, spaces.states))

    def observe(
        self, observation: Observation, action: Int[Tensor, " agent"], first: Bool[Tensor, " agent"]
    ) -> Float[Tensor, "agent state"]:
        self.state.copy_(observation.state)
        return one_hot(self.state, self.spaces.states)

    def predict(self, action: Int[Tensor, " agent"]) -> Float[Tensor, "agent state"]:
        counts = take(self.counts, self.state * self.spaces.actions + action)
        total = counts.sum(1, keepdim=True)
        return torch.where(total > 0, counts / total.clamp(min=1), one_hot(self.state, self.spaces.states))

    def learn(self, step: Transition) -> None:
        pair = step.observation.state * self.spaces.actions + step.action
        seen = one_hot(step.next_observation.state, self.spaces.states) * step.online[:, None]
        put(self.counts, pair, take(self.counts, pair) + seen)
