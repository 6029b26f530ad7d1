"""The factorial CSCG of the DHTM paper: a clone graph for each variable, learned in batches."""

from typing import Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.indexing import assign, one_hot
from torchsr.core.memory import ColumnMemory, Imagined
from torchsr.core.networks import Experience
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.roles import Periodic
from torchsr.core.settings import Count, Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.core.threads import spread
from torchsr.cscg.fused import converged_counts
from torchsr.cscg.messages import FLOOR, Chain, normalised
from torchsr.cscg.walk import Walk

TOLERANCE = 1e-4  # nats per step; EM stops at an iteration that gains less
FEWEST = 1e-3  # a batch has not met a state and action that it is expected to hold less often
START = 0.01  # the weight of the random start, whose job is to tell the clones apart for the first EM
LEAST = 1e-12  # EM could never learn a transition that had faded to 0


class FactorialSettings(Settings):
    clones: int | None = Field(default=None, strict=True, ge=1, le=256)
    """States for each symbol. Default: 10, or 1 in a maze that shows its state and does not slip."""
    batch: int = Field(default=500, strict=True, ge=2, le=100_000)
    """The steps in each batch of EM."""
    retention: Share = 0.8
    """The share of the old transitions that is kept when a batch's are mixed in."""
    iterations: Count = 1000
    """The most iterations of EM on a batch."""

    def resolve(self, spaces: Spaces) -> Self:
        self.clones = self.clones or (1 if spaces.shows_ahead else 10)
        return super().resolve(spaces)


class FactorialCSCG(ColumnMemory, Periodic):
    """The graphs share the action and nothing else. An episode begins in any clone alike.

    A batch gives zeros for a state and action that it has not met, so those rows of the moving average fade. As
    predictions are normalised, an imagined action counts only as far as it has been tried in that state.
    """

    Settings = FactorialSettings

    transitions: Float[Tensor, "agent variable action state next"]
    symbols: Int[Tensor, "agent variable"]
    mass: Float[Tensor, "agent variable clone"]
    retention: Float[Tensor, " agent"]
    iterations: Int[Tensor, " agent"]

    def __init__(self, settings: FactorialSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.clones, self.period = settings.clones or 10, settings.batch
        each, states = (population.size, spaces.variables), spaces.states * self.clones
        self.features = spaces.variables * states
        draws = population.stream("clones").table(spaces.variables, spaces.actions, states, states)
        weights = draws.neg_().log1p_().neg_().add_(FLOOR)  # exponential, so that each row is Dirichlet(1)
        self.register_buffer("transitions", weights.div_(weights.sum(4, keepdim=True) / START))
        self.register_buffer("symbols", torch.zeros(each, dtype=torch.int64))
        self.register_buffer("mass", torch.full((*each, self.clones), 1 / self.clones))
        self.register_buffer("retention", population.each(settings.retention))
        self.register_buffer("iterations", population.each(settings.iterations, torch.int64))
        self.tape = Experience(population.size, settings.batch, spaces.variables)

    def present(self) -> Float[Tensor, "agent state"]:
        return (one_hot(self.symbols, self.spaces.states)[..., None] * self.mass[:, :, None]).flatten(1)

    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        agents, branches, _ = state.shape
        pairs = state.view(agents, branches, self.groups, 1, -1) * action[:, :, None, :, None]
        ahead = product(pairs.transpose(1, 2).flatten(0, 1).flatten(2), self.transitions.flatten(0, 1).flatten(1, 2))
        ahead = normalised(ahead, 2)
        ahead = ahead.view(agents, self.groups, branches, -1, self.clones).transpose(1, 2)
        return Imagined(ahead.flatten(2), ahead.sum(4))

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        action = torch.where(first, -1, action)
        ahead, expected = self.imagine(self.present()[:, None], one_hot(action[:, None], self.spaces.actions))
        entries = symbols[..., None, None].expand(-1, -1, 1, self.clones)
        mass = ahead.reshape(*symbols.shape, -1, self.clones).gather(2, entries)[:, :, 0]
        total = mass.sum(2, keepdim=True)
        assign(self.mass, torch.where(total > FLOOR, mass / total, 1 / self.clones), where)
        assign(self.symbols, symbols, where)
        self.tape.add(symbols, action, where)
        return torch.where(first[:, None, None], 1 / self.spaces.states, expected[:, 0])

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        self.tape.count_last(where)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """Run EM on each graph's batch. Each has its own walk and its own time to converge, so it runs on the CPU."""
        rows, written = self.tape.read()
        symbols = rows["symbols"].cpu()
        led = torch.where(rows["counted"] & written & alive[:, None], rows["action"], -1).cpu()
        lengths, iterations, retention = self.tape.length.tolist(), self.iterations.tolist(), self.retention.tolist()

        def fit(graph: int) -> None:
            k, variable = divmod(graph, self.groups)
            if (led[k, 1:] >= 0).any():
                walk = Walk(symbols[k, : lengths[k], variable], led[k, : lengths[k]].roll(-1))
                self._fit(self.transitions[k, variable], walk, iterations[k], retention[k])

        spread(fit, len(alive) * self.groups)
        self.tape.empty(alive)

    def _fit(
        self, transitions: Float[Tensor, "action state next"], walk: Walk, iterations: int, retention: float
    ) -> None:
        symbols, clones = self.spaces.states, self.clones
        links = walk.links(symbols, self.spaces.actions, torch.device("cpu"))
        blocks = transitions.view(-1, symbols, clones, symbols, clones)
        action, symbol, following = links.moves.to(transitions.device)
        start = blocks[action, symbol, :, following].cpu()[None]
        chain = Chain(start, torch.ones(1, symbols, clones), torch.full((1,), 1 / clones), links.block, links.symbol)
        pairs, row = np.unique((links.moves[0] * symbols + links.moves[1]).numpy(), return_inverse=True)
        counts = converged_counts(chain, row, iterations, TOLERANCE)
        totals = torch.zeros(len(pairs), clones).index_add_(0, torch.from_numpy(row), counts.sum(2))
        new = counts * ((1 - retention) * (totals > FEWEST) / totals.clamp(min=FEWEST))[row, :, None]
        transitions.mul_(retention).clamp_(min=LEAST)
        blocks[action, symbol, :, following] += new.to(transitions.device)
