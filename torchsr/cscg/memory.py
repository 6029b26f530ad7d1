"""A clone graph as a ``Memory``, learned on line."""

import torch
from einops import einsum
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, one_hot, put, take
from torchsr.core.memory import ColumnMemory, Imagined
from torchsr.core.population import Population
from torchsr.core.settings import Scale, Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.cscg.messages import FLOOR, normalised
from torchsr.cscg.model import CSCG


class CSCGSettings(Settings):
    clones: int = Field(8, strict=True, ge=1, le=4096)
    """States for each symbol."""
    lag: int = Field(8, strict=True, ge=1, le=256)
    """A transition is counted when it has been smoothed by this many steps, its own included."""
    pseudocount: Scale = 1e-3
    """Added to every count."""
    forgetting: Share = 0.02
    """The share of its counts that a state and action lose when they are used again."""


class CSCGMemory(ColumnMemory):
    """Filters each step, and learns by online EM with fixed-lag smoothing. Its features are ``graph``'s states."""

    Settings = CSCGSettings

    forgetting: Float[Tensor, " agent"]
    symbol: Int[Tensor, " agent"]
    mass: Float[Tensor, "agent clone"]  # all zero before the first observation
    # The last steps, newest first.
    origins: Float[Tensor, "agent lag clone next"]  # P(clone | next clone, the steps before)
    blocks: Int[Tensor, "agent lag"]  # where each is counted; -1 at an episode's start

    def __init__(self, settings: CSCGSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        if spaces.variables > 1:
            raise UserError("one clone graph reads one symbol a step; the factorial one reads several.")
        size, clones = population.size, settings.clones
        self.features = spaces.states * clones
        self.graph = CSCG(
            spaces.states, spaces.actions, clones, agents=size, seed=population.seed, first=population.first
        )
        self.graph.pseudocount.copy_(population.each(settings.pseudocount))
        self.graph.counts.div_(clones)
        self.register_buffer("forgetting", population.each(settings.forgetting))
        self.register_buffer("symbol", torch.zeros(size, dtype=torch.int64))
        self.register_buffer("mass", torch.zeros(size, clones))
        self.register_buffer("origins", torch.zeros(size, settings.lag, clones, clones))
        self.register_buffer("blocks", torch.full((size, settings.lag), -1))

    def _ways(self, action: Int[Tensor, " agent"]) -> Float[Tensor, "agent symbol clone next"]:
        """Return P(clone, next state | the steps so far, action)."""
        graph = self.graph
        weights = take(graph.counts.flatten(1, 2), action * graph.symbols + self.symbol)
        weights = (weights + graph.pseudocount[:, None, None, None]) * graph.alive[:, :, None]
        return weights * (self.mass / weights.sum((1, 3)).clamp(min=FLOOR))[:, None, :, None]

    def present(self) -> Float[Tensor, "agent state"]:
        return self.in_columns(self.symbol[:, None], self.mass[:, None])

    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        ahead = torch.einsum("kba,kbs,kasn->kbn", action, state, self.graph.transitions())
        return Imagined(ahead, ahead.unflatten(2, (1, self.graph.symbols, -1)).sum(4))

    def predict(self, action: Int[Tensor, " agent"]) -> Float[Tensor, "agent variable symbol"]:
        """This reads one row of the transitions, where ``imagine`` needs them all."""
        return self._ways(action).sum((2, 3))[:, None]

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        symbol, count, every_way = symbols[:, 0], self.graph.symbols, self._ways(action)
        ways = take(every_way, symbol)
        linked = ~first & (ways.sum((1, 2)) > FLOOR)
        afresh = take(self.graph.alive, symbol).float()
        predicted = torch.where(linked[:, None], ways.sum(1), afresh)
        origin = torch.where(linked[:, None, None], ways / predicted[:, None].clamp(min=FLOOR), self.mass[..., None])
        block = torch.where(linked, (action * count + self.symbol) * count + symbol, -1)
        assign(self.origins, torch.cat([origin[:, None], self.origins[:, :-1]], 1), where)
        assign(self.blocks, torch.cat([block[:, None], self.blocks[:, :-1]], 1), where)
        assign(self.symbol, symbol, where)
        assign(self.mass, normalised(predicted, 1), where)
        return torch.where(first[:, None], 1 / count, every_way.sum((2, 3)))[:, None]

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        """Count the oldest transition that is held."""
        smoothed, symbols = self.mass, self.graph.symbols
        for origin in self.origins.unbind(1)[:-1]:
            smoothed = einsum(origin, smoothed, "agent clone next, agent next -> agent clone")
        block = self.blocks[:, -1]
        pairs = self.origins[:, -1] * (smoothed * (where & (block >= 0))[:, None])[:, None]
        counts, row = self.graph.counts.flatten(1, 2), block.clamp(min=0) // symbols
        kept = take(counts, row) * (1 - self.forgetting[:, None] * pairs.sum(2))[:, None, :, None]
        put(counts, row, kept + one_hot(block % symbols, symbols)[..., None, None] * pairs[:, None])
