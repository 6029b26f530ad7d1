"""The factorial CSCG of the DHTM paper: a clone graph for each variable, learned in batches."""

from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor

from torchsr.core.graph import Graph
from torchsr.core.indexing import assign
from torchsr.core.memory import ColumnMemory, Imagined, usual_cells
from torchsr.core.networks import Experience
from torchsr.core.population import Population
from torchsr.core.roles import Periodic
from torchsr.core.settings import Count, Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.core.threads import spread
from torchsr.cscg import batch_em
from torchsr.cscg.messages import FLOOR, normalised
from torchsr.cscg.noisy_beliefs import NoisyBeliefs
from torchsr.cscg.read_only import read_only
from torchsr.cscg.storage import LEAST, START, DenseGraphs, Shape, SparseGraphs

FEWEST = 1e-3  # a batch has not met a state and action that it is expected to hold less often
GPU_GROUPS = 4  # more would take more launches, and fewer more memory
FEWEST_BLOCKS = 1000
BLOCKS_PER_ROW = 6
SPARSE_KEYS = ("blocks", "blocks_per_row", "even_start")
MANY_STATES = 1000


class FactorialSettings(Settings):
    clones: int | None = Field(default=None, strict=True, ge=1, le=256)
    """States for each symbol. Default: 10, or 1 in a maze that shows its state and does not slip."""
    batch: int = Field(default=500, strict=True, ge=2, le=100_000)
    """The steps in each batch of EM."""
    retention: Share = 0.8
    """The share of the old transitions that is kept when a batch's are mixed in."""
    iterations: Count = 1000
    """The most iterations of EM on a batch."""
    tolerance: float = Field(default=1e-4, ge=0, le=1)
    """EM stops at an iteration that gains fewer nats per step than this. At 0 it takes all its iterations."""
    sparse: bool = Field(default=True, strict=True)
    """Store only the blocks of transitions that a batch has met. If false, store all, and use no fused kernel."""
    blocks: int | None = Field(default=None, strict=True, ge=1, le=10_000_000)
    """The most that a sparse graph keeps; the faintest go first. Default: `blocks_per_row` × actions × symbols, and at
    least 1,000."""
    blocks_per_row: int | None = Field(default=None, strict=True, ge=1, le=65_536)
    """Default: 6, 16 for images, or as many outcomes as a move of the world has. A memory without an agent grows as it
    needs."""
    even_start: bool | None = Field(default=None, strict=True)
    """A sparse graph's random start favours no next symbol, which is far quicker. Default: from 1,000 states on."""
    noise: Share = 0.0
    """The chance that a symbol is misread as any other. Above 0, the graphs are not sparse, and no kernel is fused."""

    @property
    def is_noisy(self) -> bool:
        return any(values_of(self.noise))

    def _size_for(self, spaces: Spaces, symbols: int) -> None:
        self.clones = self.clones or usual_cells(spaces)
        if self.even_start is None:
            self.even_start = not self.beyond_kernel() and symbols * self.clones >= MANY_STATES

    def resolve(self, spaces: Spaces) -> Self:
        self._size_for(spaces, spaces.first.states)
        return super().resolve(spaces)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        reason = self.beyond_kernel()
        return super().without_effect(spaces) | (dict.fromkeys(SPARSE_KEYS, reason) if reason else {})

    def beyond_kernel(self) -> str | None:
        return "model.noise above 0" if self.is_noisy else None if self.sparse else "model.sparse = false"


class FactorialCSCG(ColumnMemory, Periodic):
    """A memory with a clone graph for each variable, learned by EM in batches.

    The graphs share the action and nothing else. An episode begins in any clone alike.

    A batch gives zeros for a state and action that it has not met, so those rows of the moving average fade. As
    predictions are normalised, an imagined action counts only as far as it has been tried in that state.
    """

    Settings = FactorialSettings
    kernel = "torchsr.cscg.kernels.factorial"

    symbols: Int[Tensor, "agent variable"]
    mass: Float[Tensor, "agent variable clone"]
    retention: Float[Tensor, " agent"]
    iterations: Int[Tensor, " agent"]

    def __init__(self, settings: FactorialSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.clones, self.period = settings.clones or usual_cells(spaces), settings.batch
        each = population.size, spaces.variables
        shape = Shape(spaces.variables, spaces.actions, spaces.states, self.clones)
        self.features = spaces.variables * shape.states
        self.tolerance = settings.tolerance
        self.grows = settings.blocks is None and settings.blocks_per_row is None
        rows = spaces.actions * spaces.states
        blocks = settings.blocks or max((settings.blocks_per_row or BLOCKS_PER_ROW) * rows, FEWEST_BLOCKS)
        sparse = settings.sparse and not settings.is_noisy
        self.graphs = (
            SparseGraphs(shape, population, blocks, bool(settings.even_start))
            if sparse
            else DenseGraphs(shape, population)
        )
        self.noisy = NoisyBeliefs(shape, settings.noise, population) if settings.is_noisy else None
        self.register_buffer("symbols", torch.zeros(each, dtype=torch.int64))
        self.register_buffer("mass", torch.full((*each, self.clones), 1 / self.clones))
        self.register_buffer("retention", population.each(settings.retention))
        self.register_buffer("iterations", population.each(settings.iterations, torch.int64))
        self.tape = Experience(population.size, settings.batch, spaces.variables)

    @property
    def transitions(self) -> Float[Tensor, "agent variable action state next"]:
        """The moving average of the batches' transitions. Sparse graphs give a copy, which cannot be changed."""
        table = self.graphs.dense(slice(None))
        return read_only(table) if isinstance(self.graphs, SparseGraphs) else table

    def present(self) -> Float[Tensor, "agent state"]:
        return self.noisy.belief.flatten(1).clone() if self.noisy else self.in_columns(self.symbols, self.mass)

    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        agents, branches, _ = state.shape
        pairs = state.view(agents, branches, self.groups, 1, -1) * action[:, :, None, :, None]
        ahead = normalised(self.graphs.ahead(pairs.transpose(1, 2).flatten(0, 1).flatten(2)), 2)
        ahead = ahead.view(agents, self.groups, branches, -1, self.clones).transpose(1, 2)
        return Imagined(ahead.flatten(2), self.noisy.shown(ahead.sum(4)) if self.noisy else ahead.sum(4))

    def given(
        self, state: Float[Tensor, "agent branch state"], evidence: Float[Tensor, "agent variable symbol"]
    ) -> Float[Tensor, "agent branch state"]:
        return super().given(state, self.noisy.shown(evidence) if self.noisy else evidence)

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        action = torch.where(first, -1, action)
        if self.noisy:
            expected = self.noisy.observe(self.graphs, symbols, action, where)
        else:
            row = action.clamp(min=0)[:, None] * self.spaces.states + self.symbols
            weights, mass = self.graphs.after(row, self.mass * (action >= 0)[:, None, None], symbols)
            total, whole = mass.sum(2, keepdim=True), weights.sum(2, keepdim=True).clamp(min=FLOOR)
            assign(self.mass, torch.where(total / whole > FLOOR, mass / total, 1 / self.clones), where)
            expected = weights / whole
        assign(self.symbols, symbols, where)
        self.tape.add(symbols, action, where)
        return torch.where(first[:, None, None], 1 / self.spaces.states, expected)

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        self.tape.count_last(where)

    def graph(self, agent: int = 0, variable: int = 0) -> Graph:
        """Return one variable's graph, among the states that recent batches have met. Its counts are only relative."""
        counts = self.graphs.dense(slice(agent, agent + 1 or None))[0, variable].cpu() / (10 * START)
        met = (counts.sum(2) > 1).any(0).nonzero()[:, 0]
        return Graph(met, met // self.clones, counts[:, met][:, :, met])

    def host_work(self, device: torch.device, threads: int) -> list[str]:
        return [f"the EM of {self.symbols.numel():,} clone graphs, once in {self.period:,} steps"]

    def compile_kernels(self) -> None:
        with torch.device("cpu"):
            steps, blocks = torch.tensor([[-1, 0]]), torch.ones(1, 1, self.clones, self.clones)
            batch_em.converge(blocks, steps, steps[:, 1:], steps < 1, torch.ones(1, dtype=torch.int64), 0.0)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        """Run EM on each graph's batch. Each has its own walk and its own time to converge."""
        rows, written = self.tape.read()
        led = torch.where(rows["counted"] & written & alive[:, None], rows["action"], -1)
        led[:, 0] = -1
        if self.grows and isinstance(self.graphs, SparseGraphs):
            self.graphs.make_room(int((led >= 0).sum(1).max()))
        learners = (led >= 0).any(1).nonzero()[:, 0]
        size = 1 if led.device.type == "cpu" else -(-len(alive) // GPU_GROUPS)
        groups = learners.split(size) if len(learners) else ()

        def fit(number: int) -> None:
            agents = groups[number]
            (self._fit_noisy if self.noisy else self._fit)(
                agents, rows["symbols"][agents], led[agents], written[agents]
            )

        if led.device.type == "cpu":
            spread(fit, len(groups))
        else:
            for number in range(len(groups)):
                fit(number)
        self.tape.empty(alive)

    def _fit(
        self,
        agents: Int[Tensor, " agent"],
        seen: Int[Tensor, "agent step variable"],
        led: Int[Tensor, "agent step"],
        written: Bool[Tensor, "agent step"],
    ) -> None:
        """Fit some agents' graphs to their batches, and mix the results in."""
        symbols, seen = self.spaces.states, seen.mT.flatten(0, 1)
        owner, led, written = (each.repeat_interleave(self.groups, 0) for each in (agents, led, written))
        moves, block = batch_em.distinct(torch.where(led >= 0, (led * symbols + seen.roll(1, 1)) * symbols + seen, -1))
        row, start = moves.clamp(min=0) // symbols, self.graphs.blocks_of(agents, moves.clamp(min=0))
        counts = batch_em.converge(start, block, row, written, self.iterations[owner], self.tolerance)
        totals, retention = batch_em.row_totals(counts, row), self.retention[owner].view(-1, 1, 1, 1)
        new = counts * ((1 - retention) * (totals > FEWEST) / totals.clamp(min=FEWEST))
        self.graphs.mix(agents, moves, new, self.retention[agents])

    def _fit_noisy(
        self,
        agents: Int[Tensor, " agent"],
        seen: Int[Tensor, "agent step variable"],
        led: Int[Tensor, "agent step"],
        written: Bool[Tensor, "agent step"],
    ) -> None:
        assert self.noisy and isinstance(self.graphs, DenseGraphs)
        for place, (agent, steps) in enumerate(zip(agents.tolist(), written.sum(1).tolist(), strict=True)):
            retention, iterations = self.retention[agent], int(self.iterations[agent])
            for table, own in zip(self.graphs.table[agent], seen[place, :steps].long().T, strict=True):
                counts = self.noisy.counts(agent, table, own, led[place, :steps].long(), iterations, self.tolerance)
                totals = counts.sum(2, keepdim=True)
                new = counts * ((1 - retention) * (totals > FEWEST) / totals.clamp(min=FEWEST))
                table.mul_(retention).clamp_(min=LEAST).add_(new)
