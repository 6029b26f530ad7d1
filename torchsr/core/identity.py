"""The memory of an agent that can see its state."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import assign, one_hot, take
from torchsr.core.memory import ColumnMemory, Imagined
from torchsr.core.population import Population
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces


class IdentityMemory(ColumnMemory):
    """Believes the last observation, and predicts each variable by counting. An untried action predicts no change."""

    symbols: Int[Tensor, "agent variable"]
    entry: Int[Tensor, "agent variable"]  # where the last move is counted; -1 at an episode's start
    counts: Float[Tensor, "agent variable pair next"]

    def __init__(self, settings: Settings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        each, self.features = (population.size, spaces.variables), spaces.variables * spaces.states
        self.register_buffer("symbols", torch.zeros(each, dtype=torch.int64))
        self.register_buffer("entry", torch.full(each, -1))
        self.register_buffer("counts", torch.zeros(*each, spaces.states * spaces.actions, spaces.states))

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        states, pair = self.spaces.states, self.symbols * self.spaces.actions + action[:, None]
        counts = take(self.counts.flatten(0, 1), pair.flatten()).view(*pair.shape, states)
        expected = torch.where(first[:, None, None], 1 / states, _chances(counts, one_hot(self.symbols, states)))
        assign(self.entry, torch.where(first[:, None], -1, pair * states + symbols), where)
        assign(self.symbols, symbols, where)
        return expected

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        counted = where[:, None] & (self.entry >= 0)
        self.counts.flatten(2).scatter_add_(2, self.entry.clamp(min=0)[..., None], counted[..., None].to(self.counts))

    def present(self) -> Float[Tensor, "agent state"]:
        return one_hot(self.symbols, self.spaces.states).flatten(1)

    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        states = torch.arange(self.spaces.states, device=state.device)
        staying = one_hot(states, len(states))[:, None]
        moves = _chances(self.counts.unflatten(2, (len(states), -1)), staying)
        pairs = state.unflatten(2, (-1, len(states)))[..., None] * action[:, :, None, None]
        expected = torch.einsum("kbvsa,kvsan->kbvn", pairs.to(moves), moves)
        return Imagined(expected.flatten(2), expected)


def _chances(counts: Float[Tensor, "*any next"], untried: Float[Tensor, "*#any next"]) -> Float[Tensor, "*any next"]:
    total = counts.sum(-1, keepdim=True)
    return torch.where(total > 0, counts / total.clamp(min=1), untried)
