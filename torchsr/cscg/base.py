"""Inference and EM in a population of clone graphs, however their counts are stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.allocation import check_allocation
from torchsr.core.errors import UserError
from torchsr.core.graph import Edges
from torchsr.core.population import Population
from torchsr.cscg.fused import FusedMessages
from torchsr.cscg.messages import FLOOR, Chain, TorchMessages
from torchsr.cscg.scan import ScanMessages
from torchsr.cscg.walk import Links, Walk

Counts = Float[Tensor, "agent block clone next"]


class CloneModel(nn.Module, ABC):
    """A *block* is the counts from one symbol's clones to another's, under one action. A subclass stores the blocks."""

    counts: Float[Tensor, "agent *blocks clone next_clone"]
    alive: Bool[Tensor, "agent symbol clone"]  # the clones that exist
    pseudocount: Float[Tensor, " agent"]
    noise: Float[Tensor, " agent"] | None  # the chance of a misread observation, which each subclass allows for

    def __init__(
        self, symbols: int, actions: int, clones: int | Sequence[int], agents: int,
        pseudocount: float | Sequence[float], seed: int, first: int, backend: str, threads: int | None,
    ) -> None:  # fmt: skip
        super().__init__()
        check_allocation(100 * (agents + symbols), agents=agents, symbols=symbols)
        each = one_each("clones", clones, symbols, "symbols", 1)
        if min(symbols, actions, agents) < 1:
            raise UserError(f"symbols = {symbols}, actions = {actions} and agents = {agents} must all be at least 1.")
        if backend not in ("auto", "torch", "fused"):
            raise UserError(f"backend = '{backend}': a clone graph runs on 'auto', 'torch' or 'fused'.")
        self.symbols, self.actions, self.most = symbols, actions, int(max(each))
        self.backend, self.threads = backend, threads
        check_allocation(10 * agents * symbols * self.most, agents=agents, symbols=symbols, clones=self.most)
        population = Population(agents, seed, first)
        self.stream = population.stream("clones")
        self.register_buffer("pseudocount", torch.tensor(one_each("pseudocount", pseudocount, agents, "agents", 0)))
        self.register_buffer("alive", (torch.arange(self.most) < torch.tensor(each)[:, None]).repeat(agents, 1, 1))
        self.register_buffer("noise", None)

    def extra_repr(self) -> str:
        sizes = f"agents={len(self.alive)}, symbols={self.symbols}, actions={self.actions}, clones={self.most}"
        return f"{sizes}, device={self.alive.device}"

    def set_noise(self, noise: float | Sequence[float] | None) -> None:
        """Give the graphs a chance of misreading an observation, or with None take it away."""
        each = None if noise is None else one_each("noise", noise, len(self.counts), "agents", 0)
        if each is not None and max(each) >= 1:
            raise UserError(f"noise = {noise} is the chance of a misread observation, so it must be below 1.")
        self.noise = None if each is None else self.counts.new_tensor(each)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any, **more: Any) -> None:
        self.set_noise(0.0 if f"{prefix}noise" in state_dict else None)
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)

    @abstractmethod
    def keep(self, clones: Bool[Tensor, "agent symbol clone"]) -> None:
        """Make these the clones that exist."""

    @abstractmethod
    def blocks(self) -> tuple[Int[Tensor, "3 block"], Counts]:
        """Return the stored blocks, each with its action, symbol and next symbol."""

    @abstractmethod
    def _seen(self, links: Links) -> Counts:
        """Return a copy of the blocks that a walk passes through."""

    @abstractmethod
    def _store(self, links: Links, counts: Counts) -> None:
        """Set those blocks, and make all others zero."""

    @abstractmethod
    def row_totals(self) -> Float[Tensor, "agent action symbol clone"]:
        """Return the counts that leave each state."""

    def edges(self, agent: int = 0) -> Edges:
        """Return one agent's transitions that have a count, on the CPU."""
        moves, counts = self.blocks()
        block, clone, following = counts[agent].nonzero(as_tuple=True)
        action, source, target = moves[:, block]
        parts = (
            action,
            source * self.most + clone,
            target * self.most + following,
            counts[agent, block, clone, following],
        )
        return Edges(*(part.cpu() for part in parts))

    def log_chances(self, walk: Walk) -> Float[Tensor, "agent step"]:
        """Return ln P(symbol | the episode so far and its actions); -∞ for an impossible step or an unknown symbol."""
        return self.engine().chances(self._chain(self._links(walk))).double().log()

    def bits_per_step(self, walk: Walk) -> Float[Tensor, " agent"]:
        return -self.log_chances(walk).mean(1) / math.log(2)

    def filter(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        """Return the belief over the clones of each step's symbol, given the episode so far."""
        return self.engine().filter(self._chain(self._links(walk))).found

    def smooth(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        """Return the belief over the clones of each step's symbol, given the whole episode."""
        return self.engine().smooth(self._chain(self._links(walk))).found

    def decode(self, walk: Walk) -> Int[Tensor, "agent step"]:
        """Return the likeliest sequence of states; -1 where no state emits the symbol."""
        links = self._links(walk)
        clone = self.engine().decode(self._chain(links)).found
        return torch.where(clone >= 0, links.symbol * self.most + clone, -1)

    def em(
        self, walk: Walk, iterations: int, tolerance: float | None = None, report: Callable[[float], None] | None = None
    ) -> Float[Tensor, "agent iteration"]:
        """Run EM; return the bits per step that each iteration began with. Impossible steps are left out of them.

        With a ``tolerance``, an agent stops when an iteration gains fewer bits per step, and repeats its last figure.
        """
        check_allocation(8 * len(self.counts) * iterations, iterations=iterations)
        links, engine = self._links(walk), self.engine()
        counts, totals = self._seen(links), self.row_totals()
        bits = torch.zeros(len(counts), iterations, dtype=torch.float64, device=counts.device)
        going = torch.arange(len(counts), device=counts.device)
        for iteration in range(iterations):
            some = slice(None) if len(going) == len(counts) else going
            chances, counts[some] = engine.count(self._lay(links, counts[some], totals[some], some))
            totals = self._totals(links.moves, counts)
            bits[going, iteration:] = -torch.where(chances > 0, chances, 1).log2().double().mean(1, keepdim=True)
            if tolerance is not None and iteration:
                going = going[bits[going, iteration - 1] - bits[going, iteration] >= tolerance]
            if not len(going):
                break
            if report:
                report((iteration + 1) / iterations)
        if iterations:
            self._store(links, counts)
        return bits[:, : iteration + 1] if iterations else bits

    def recount(self, walk: Walk, states: Int[Tensor, "agent step"]) -> None:
        """Set the counts to those along a sequence of states."""
        links = self._links(walk)
        clone, linked = states % self.most, (links.block >= 0) & (states >= 0) & (states.roll(1, 1) >= 0)
        entry = (links.block.clamp(min=0) * self.most + clone.roll(1, 1)) * self.most + clone
        counts = self.counts.new_zeros(len(states), max(links.moves.shape[1], 1), self.most, self.most)
        counts.view(len(states), -1).scatter_add_(1, entry, linked.to(counts.dtype))
        self._store(links, counts[:, : links.moves.shape[1]])

    def viterbi_train(self, walk: Walk, iterations: int = 100) -> Int[Tensor, "agent step"]:
        """Recount along the likeliest sequence of states until that stays the same, and return it."""
        states = self.decode(walk)
        for _ in range(iterations):
            self.recount(walk, states)
            states, last = self.decode(walk), states
            if torch.equal(states, last):
                break
        return states

    def prune(self, walk: Walk) -> None:
        """Remove the states that the likeliest sequence does not visit. A symbol that is not met keeps one clone."""
        used = self.alive.new_zeros(len(self.alive), self.symbols * self.most + 1)
        used = used.scatter_(1, self.decode(walk) + 1, True)[:, 1:].view_as(self.alive)
        self.keep(used | (~used.any(2, keepdim=True) & self.alive & (self.alive.cumsum(2) == 1)))

    def engine(self) -> TorchMessages | ScanMessages | FusedMessages:
        fusable = self.counts.device.type == "cpu" and self.counts.dtype == torch.float32
        if self.backend == "fused" and not fusable:
            raise UserError("backend = 'fused' takes float32 on the CPU only. Use backend = 'auto'.")
        if fusable and self.backend != "torch":
            return FusedMessages(self.threads or torch.get_num_threads())
        return TorchMessages() if self.counts.device.type == "cpu" else ScanMessages()

    def _links(self, walk: Walk) -> Links:
        agents = len(self.counts)
        check_allocation(4 * (agents + self.most) * len(walk), agents=agents, clones=self.most, steps=len(walk))
        return walk.links(self.symbols, self.actions, self.counts.device)

    def _totals(self, moves: Int[Tensor, "3 block"], counts: Counts) -> Float[Tensor, "agent action symbol clone"]:
        action, symbol, _ = moves
        totals = counts.new_zeros(len(counts), self.actions * self.symbols, self.most)
        return totals.index_add_(1, action * self.symbols + symbol, counts.sum(3)).unflatten(1, (self.actions, -1))

    def _chain(self, links: Links) -> Chain:
        return self._lay(links, self._seen(links), self.row_totals(), slice(None))

    def _lay(self, links: Links, counts: Counts, totals: Tensor, agents: Tensor | slice) -> Chain:
        """Return some agents' chain. Only the blocks that the walk passes through are normalised."""
        alive, pseudocount = self.alive[agents].to(counts.dtype), self.pseudocount[agents]
        states = alive.sum((1, 2))
        rows = totals[:, links.moves[0], links.moves[1]] + (pseudocount * states)[:, None, None]
        blocks = (counts + pseudocount[:, None, None, None]).div_(rows.clamp(min=FLOOR)[..., None])
        evidence = nn.functional.pad(alive, (0, 0, 0, 1))  # no clone emits an unknown symbol
        return Chain(blocks, evidence, 1 / states.clamp(min=1), links.block, links.symbol)


def one_each(name: str, given: float | Sequence[float], count: int, things: str, least: int) -> list[float]:
    numbers = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if numbers.shape not in ((), (count,)):
        raise UserError(f"{name} has {numbers.numel()} values for {count} {things}.")
    if not bool((numbers.isfinite() & (numbers >= least)).all()):
        raise UserError(f"{name} = {given} must be at least {least}.")
    return list(numbers.expand(max(count, 0)).tolist())
