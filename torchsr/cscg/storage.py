"""Two ways to hold the transitions of a factorial CSCG.

A *row* is an action and a symbol, numbered action × symbols + symbol. A *move* is a row and the next symbol, numbered
row × symbols + next. A *block* holds a move's transitions from clone to clone. A *graph* is an agent and a variable.
"""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import LANES, take
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.random import Stream
from torchsr.cscg.messages import FLOOR

START = 0.01  # the weight of the random start, whose job is to tell the clones apart for the first EM
LEAST = 1e-12  # EM could never learn a transition that had faded to 0
DRAWS_AT_ONCE = 1 << 22

Blocks = Float[Tensor, "graph block clone next"]
Moves = Int[Tensor, "graph block"]


class Shape(NamedTuple):
    variables: int
    actions: int
    symbols: int
    clones: int

    @property
    def states(self) -> int:
        return self.symbols * self.clones

    @property
    def moves(self) -> int:
        return self.actions * self.symbols**2

    @property
    def dense(self) -> tuple[int, int, int, int]:
        return self.variables, self.actions, self.states, self.states


def _exponential(draws: Tensor) -> Tensor:
    """Turn uniform draws into exponential ones, so that a normalised row is Dirichlet(1)."""
    return draws.neg_().log1p_().neg_().add_(FLOOR)


class DenseGraphs(nn.Module):
    """Every transition, which is the definition."""

    table: Float[Tensor, "agent variable action state next"]

    def __init__(self, shape: Shape, population: Population) -> None:
        super().__init__()
        self.shape, weights = shape, _exponential(population.stream("clones").table(*shape.dense))
        self.register_buffer("table", weights.div_(weights.sum(4, keepdim=True) / START))

    def dense(self, agents: slice) -> Float[Tensor, "agent variable action state next"]:
        return self.table[agents]

    def ahead(self, pairs: Float[Tensor, "graph branch action_state"]) -> Float[Tensor, "graph branch next"]:
        """Return the weight of each next state, given that of each action and state."""
        return product(pairs, self.table.flatten(0, 1).flatten(1, 2))

    def after(
        self, row: Int[Tensor, "agent variable"], mass: Float[Tensor, "agent variable clone"], seen: Tensor
    ) -> tuple[Float[Tensor, "agent variable symbol"], Float[Tensor, "agent variable next"]]:
        """Return the weight of each symbol after a row, and of each clone of the symbol that was ``seen``."""
        rows = take(self.table.view(row.numel(), -1, self.shape.clones, self.shape.states), row.flatten())
        ahead = (mass.flatten(0, 1)[..., None] * rows).sum(1).unflatten(1, (-1, self.shape.clones))
        return ahead.sum(2).view(*row.shape, -1), take(ahead, seen.flatten()).view_as(mass)

    def _places(self, agents: Tensor, moves: Moves) -> tuple[Tensor, tuple[Tensor, ...]]:
        variables, actions, symbols, clones = self.shape
        graph = (agents[:, None] * variables + torch.arange(variables, device=agents.device)).view(-1, 1)
        blocks = self.table.view(-1, actions * symbols, clones, symbols, clones).transpose(2, 3)
        return blocks, (graph.expand_as(moves), moves // symbols, moves % symbols)

    def blocks_of(self, agents: Int[Tensor, " agent"], moves: Moves) -> Blocks:
        blocks, places = self._places(agents, moves)
        return blocks[places]

    def mix(self, agents: Int[Tensor, " agent"], moves: Moves, new: Blocks, retention: Float[Tensor, " agent"]) -> None:
        """Let some agents' transitions fade, and add blocks to them. A move of -1 is none."""
        self.table[agents] = self.table[agents].mul_(retention.view(-1, 1, 1, 1, 1)).clamp_(min=LEAST)
        blocks, places = self._places(agents, moves)
        blocks[tuple(place[moves >= 0] for place in places)] += new[moves >= 0]


class SparseGraphs(nn.Module):
    """The blocks that batches have met, and apart from them what is left of the random start.

    Of the start, only each block's row sums are stored. A block itself is drawn again when a step or EM needs it, so
    ``after`` and ``blocks_of`` give what dense graphs do. ``ahead`` could need every block. It gives each next symbol
    its exact weight, but spreads the start's part of that evenly over the symbol's clones.

    The row sums grow with the square of the symbols, and every imagined step reads them all. With an ``even_start``
    each is taken at its expectation instead, so none is stored. A block's own draws still tell its clones apart.
    """

    fade: Float[Tensor, " agent"]  # what the start is multiplied by
    totals: Float[Tensor, "agent variable action_state"]  # what its draws are divided by
    background: Float[Tensor, "agent variable action_state symbol"]  # the start, summed over the next clones
    moves: Int[Tensor, "agent variable slot"]  # rising; an empty slot has the number after the last move's
    firsts: Int[Tensor, "agent variable row"]  # each row's first slot, and then the number in use
    learned: Float[Tensor, "agent variable slot clone next"]

    def __init__(self, shape: Shape, population: Population, capacity: int, even_start: bool = False) -> None:
        super().__init__()
        variables, actions, symbols, clones = self.shape = shape
        self.stream, self.capacity = population.stream("clones"), min(capacity, shape.moves)
        graphs, self.even_start = (population.size, variables), even_start
        slots = self.capacity + -(-LANES // clones**2)  # a kernel reads whole vectors, and so past a block's end
        self.register_buffer("fade", torch.ones(population.size))
        self.register_buffer("totals", torch.full((*graphs, actions * shape.states), shape.states / START))
        self.register_buffer("background", torch.empty(*graphs, 0 if even_start else actions * shape.states, symbols))
        self.register_buffer("moves", torch.full((*graphs, slots), shape.moves))
        self.register_buffer("firsts", torch.zeros(*graphs, actions * symbols + 1, dtype=torch.int64))
        self.register_buffer("learned", torch.zeros(*graphs, slots, clones, clones))
        size = max(DRAWS_AT_ONCE // math.prod(shape.dense), 1)
        for first in range(0, 0 if even_start or self.fade.is_meta else population.size, size):
            agents = slice(first, first + size)
            weights = self._weights(agents)
            self.totals[agents] = weights.sum(3) / START
            self.background[agents] = weights.unflatten(3, (symbols, clones)).sum(4) / self.totals[agents, :, :, None]

    def full(self) -> Bool[Tensor, "agent variable"]:
        """Return which graphs must forget a block to learn another."""
        return (self.firsts[..., -1] == self.capacity) & (self.capacity < self.shape.moves)

    def make_room(self, blocks: int) -> None:
        """Grow until every graph can learn so many more blocks. This replaces buffers, so no kernel may hold them."""
        needed = int(self.firsts[..., -1].max()) + blocks
        if needed > self.capacity and self.capacity < self.shape.moves:
            self._resize(min(max(needed, 3 * self.capacity // 2), self.shape.moves))

    def _resize(self, capacity: int) -> None:
        added = capacity - self.capacity
        self.capacity = capacity
        self.moves = nn.functional.pad(self.moves, (0, added), value=self.shape.moves)
        self.learned = nn.functional.pad(self.learned, (0, 0, 0, 0, 0, added))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """Take the size of graphs that have grown."""
        moves = state.get(f"{prefix}moves", self.moves)
        if moves.shape[:2] == self.moves.shape[:2] and moves.shape != self.moves.shape:
            self._resize(self.capacity + moves.shape[2] - self.moves.shape[2])
        super()._load_from_state_dict(state, prefix, *others)

    def _weights(self, agents: slice) -> Float[Tensor, "agent variable action_state next"]:
        return _exponential(Stream(self.stream.key[agents]).table(*self.shape.dense)).flatten(2, 3)

    def dense(self, agents: slice) -> Float[Tensor, "agent variable action state next"]:
        _, actions, symbols, clones = self.shape
        start = self._weights(agents) * (self.fade[agents, None, None] / self.totals[agents])[..., None]
        moves, learned = self.moves[agents].flatten(0, 1), self.learned[agents].flatten(0, 1)
        blocks = learned.new_zeros(len(moves), self.shape.moves + 1, clones, clones)
        blocks.scatter_(1, moves[..., None, None].expand_as(learned), learned)
        table = blocks[:, :-1].unflatten(1, (actions * symbols, symbols)).transpose(2, 3).reshape(start.shape)
        return (start + table).view(-1, *self.shape.dense)

    def _start(self, agents: Tensor | slice, moves: Moves) -> Blocks:
        """Draw some blocks of the random start again."""
        variables, actions, symbols, clones = self.shape
        clone, key = torch.arange(clones, device=moves.device), self.stream.key[agents]
        pairs = (moves // symbols * clones)[..., None] + clone
        variable = torch.arange(len(moves), device=moves.device)[:, None, None] % variables
        first = (variable * (actions * self.shape.states) + pairs) * self.shape.states
        places = (first + (moves % symbols * clones)[..., None])[..., None] + clone
        draws = Stream(key).entries(places.view(len(key), -1), math.prod(self.shape.dense)).view(places.shape)
        scale = (self.fade[agents, None, None] / self.totals[agents]).flatten(0, 1)
        return _exponential(draws) * take(scale, pairs)[..., None]

    def _evenly(self, mass: Float[Tensor, "*any source"]) -> Float[Tensor, "*any symbol"]:
        return (mass.sum(-1, keepdim=True) * (START / self.shape.symbols)).expand(*mass.shape[:-1], self.shape.symbols)

    def ahead(self, pairs: Float[Tensor, "graph branch action_state"]) -> Float[Tensor, "graph branch next"]:
        (graphs, branches, _), (variables, _, symbols, clones) = pairs.shape, self.shape
        moves = self.moves.flatten(0, 1) % self.shape.moves  # an empty slot adds zeros
        sources = take(pairs.unflatten(2, (-1, clones)).transpose(1, 2), moves // symbols)
        flows = product(sources.flatten(0, 1), self.learned.flatten(0, 2)).view(graphs, -1, branches * clones)
        ahead = flows.new_zeros(graphs, symbols, branches * clones)
        ahead = ahead.scatter_add(1, (moves % symbols)[..., None].expand_as(flows), flows)
        share = self.fade[:, None].expand(-1, variables).reshape(-1, 1, 1) / clones
        even = (self._evenly(pairs) if self.even_start else product(pairs, self.background.flatten(0, 1))) * share
        return (ahead.unflatten(2, (branches, clones)).transpose(1, 2) + even[..., None]).flatten(2)

    def after(
        self, row: Int[Tensor, "agent variable"], mass: Float[Tensor, "agent variable clone"], seen: Tensor
    ) -> tuple[Float[Tensor, "agent variable symbol"], Float[Tensor, "agent variable next"]]:
        (_, _, symbols, clones), rows, own = self.shape, row.flatten(), mass.flatten(0, 1)[..., None]
        slots = take(self.firsts.flatten(0, 1), rows)[:, None] + torch.arange(symbols, device=row.device)
        slots = slots.clamp(max=self.capacity)
        moves = take(self.moves.flatten(0, 1), slots)
        flows = (own[:, None] * take(self.learned.flatten(0, 1), slots)).sum(2) * (moves // symbols == rows[:, None])[
            ..., None
        ]
        ahead = torch.zeros_like(flows).scatter_add(1, (moves % symbols)[..., None].expand_as(flows), flows)
        if self.even_start:
            even = self._evenly(mass)
        else:
            even = (own * take(self.background.view(len(rows), -1, clones, symbols), rows)).sum(1).view(*row.shape, -1)
        start = self._start(slice(None), (row * symbols + seen).view(-1, 1))[:, 0]
        joint = take(ahead, seen.flatten()) + (own * start).sum(1)
        return even * self.fade[:, None, None] + ahead.sum(2).view_as(even), joint.view_as(mass)

    def _find(self, held: Moves, moves: Moves) -> Moves:
        """Return the slot of each move among those held, or else the last slot."""
        last = held.shape[1] - 1
        slots = torch.searchsorted(held, moves.contiguous()).clamp(max=last)
        return torch.where(held.gather(1, slots) == moves, slots, last)

    def blocks_of(self, agents: Int[Tensor, " agent"], moves: Moves) -> Blocks:
        slots = self._find(self.moves[agents].flatten(0, 1), moves)
        return self._start(agents, moves) + take(self.learned[agents].flatten(0, 1), slots)

    def mix(self, agents: Int[Tensor, " agent"], moves: Moves, new: Blocks, retention: Float[Tensor, " agent"]) -> None:
        none, slots = self.shape.moves, self.moves.shape[2]
        self.fade[agents] = (self.fade[agents] * retention).clamp(min=LEAST * self.shape.states / START)
        held, learned = (
            self.moves[agents].flatten(0, 1),
            self.learned[agents].mul_(retention.view(-1, 1, 1, 1, 1)).flatten(0, 1),
        )
        slot = self._find(held, moves)
        fresh = slot == slots - 1
        learned.scatter_add_(1, slot[..., None, None].expand_as(new), new * ~fresh[..., None, None])
        held, learned = (
            torch.cat([held, torch.where(fresh & (moves >= 0), moves, none)], 1),
            torch.cat([learned, new], 1),
        )
        strength = torch.where(held < none, learned.amax((2, 3)), 0)
        rank = strength.argsort(dim=1, descending=True, stable=True).argsort(1)
        held, order = torch.where((rank < self.capacity) & (strength > LEAST), held, none).sort(dim=1, stable=True)
        held, graphs = held[:, :slots].contiguous(), (len(agents), self.shape.variables)
        self.learned[agents] = take(learned, order[:, :slots]).mul_((held < none)[..., None, None]).unflatten(0, graphs)
        self.moves[agents] = held.unflatten(0, graphs)
        rows = torch.arange(0, none + 1, self.shape.symbols, device=held.device).repeat(len(held), 1)
        self.firsts[agents] = torch.searchsorted(held, rows).unflatten(0, graphs)
