"""The factorial CSCG of the DHTM paper: a clone graph for each variable, learned in batches."""

from typing import Self

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.graph import Graph
from torchsr.core.indexing import assign, one_hot
from torchsr.core.memory import ColumnMemory, Imagined, usual_cells
from torchsr.core.networks import Experience
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.roles import Periodic
from torchsr.core.settings import Count, Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.core.threads import spread
from torchsr.cscg import batch_em, scan
from torchsr.cscg.fused import converged_counts
from torchsr.cscg.messages import FLOOR, Chain, normalised
from torchsr.cscg.walk import Walk

TOLERANCE = 1e-4  # nats per step; EM stops at an iteration that gains less
FEWEST = 1e-3  # a batch has not met a state and action that it is expected to hold less often
START = 0.01  # the weight of the random start, whose job is to tell the clones apart for the first EM
LEAST = 1e-12  # EM could never learn a transition that had faded to 0
SCAN_BYTES = 512 << 20  # for the graphs that a GPU fits at once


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
        self.clones = self.clones or usual_cells(spaces)
        return super().resolve(spaces)


class FactorialCSCG(ColumnMemory, Periodic):
    """A memory with a clone graph for each variable, learned by EM in batches.

    The graphs share the action and nothing else. An episode begins in any clone alike.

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
        self.clones, self.period = settings.clones or usual_cells(spaces), settings.batch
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
        return self.in_columns(self.symbols, self.mass)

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

    def graph(self, agent: int = 0, variable: int = 0) -> Graph:
        """Return one variable's graph, among the states that recent batches have met. Its counts are only relative."""
        counts = self.transitions[agent, variable].cpu() / (10 * START)
        met = (counts.sum(2) > 1).any(0).nonzero()[:, 0]
        return Graph(met, met // self.clones, counts[:, met][:, :, met])

    def _scans(self, device: torch.device, threads: int) -> bool:
        return scan.scan_pays(device, self.symbols.numel(), self.period, self.clones, threads)

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        too_few = f"the EM of {self.symbols.numel():,} clone graphs, which are too few to be quicker on the card"
        return [] if self._scans(device, threads) else [too_few]

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """Run EM on each graph's batch. Each has its own walk and its own time to converge."""
        rows, written = self.tape.read()
        led = torch.where(rows["counted"] & written & alive[:, None], rows["action"], -1)
        led[:, 0] = -1
        if self._scans(led.device, torch.get_num_threads()):
            each = self.groups * led.shape[1] * self.clones * (scan.BYTES + 16 * self.clones)
            learners = (led >= 0).any(1).nonzero()[:, 0]
            for agents in learners.split(max(SCAN_BYTES // each, 1)) if len(learners) else ():
                self._fit_together(agents, rows["symbols"][agents], led[agents], written[agents])
        else:
            self._fit_each(rows["symbols"].cpu(), led.cpu())
        self.tape.empty(alive)

    def _fit_together(
        self,
        agents: Int[Tensor, " agent"],
        seen: Int[Tensor, "agent step variable"],
        led: Int[Tensor, "agent step"],
        written: Bool[Tensor, "agent step"],
    ) -> None:
        """Do what ``_fit`` does for all of some agents' graphs at once."""
        symbols, clones, seen = self.spaces.states, self.clones, seen.mT.flatten(0, 1)
        owner, led, written = (each.repeat_interleave(self.groups, 0) for each in (agents, led, written))
        graph = owner * self.groups + torch.arange(len(owner), device=owner.device) % self.groups
        moves, block = batch_em.distinct(torch.where(led >= 0, (led * symbols + seen.roll(1, 1)) * symbols + seen, -1))
        blocks = self.transitions.view(self.symbols.numel(), -1, clones, symbols, clones).transpose(2, 3)
        row, following = moves.clamp(min=0) // symbols, moves.clamp(min=0) % symbols
        place = graph[:, None].expand_as(row), row, following
        counts = batch_em.converge(blocks[place], block, row, written, self.iterations[owner], TOLERANCE)
        new = _share(counts, batch_em.row_totals(counts, row), self.retention[owner].view(-1, 1, 1, 1))
        kept = self.retention[agents].view(-1, 1, 1, 1, 1)
        self.transitions[agents] = self.transitions[agents].mul_(kept).clamp_(min=LEAST)
        blocks[tuple(index[moves >= 0] for index in place)] += new[moves >= 0]

    def _fit_each(self, symbols: Int[Tensor, "agent step variable"], led: Int[Tensor, "agent step"]) -> None:
        lengths, iterations, retention = self.tape.length.tolist(), self.iterations.tolist(), self.retention.tolist()

        def fit(graph: int) -> None:
            k, variable = divmod(graph, self.groups)
            if (led[k] >= 0).any():
                walk = Walk(symbols[k, : lengths[k], variable], led[k, : lengths[k]].roll(-1))
                self._fit(self.transitions[k, variable], walk, iterations[k], retention[k])

        spread(fit, self.symbols.numel())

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
        new = _share(counts, totals[row, :, None], retention)
        transitions.mul_(retention).clamp_(min=LEAST)
        blocks[action, symbol, :, following] += new.to(transitions.device)


def _share(counts: Tensor, totals: Tensor, retention: Tensor | float) -> Tensor:
    """Return a batch's part of the new transitions."""
    return counts * ((1 - retention) * (totals > FEWEST) / totals.clamp(min=FEWEST))
