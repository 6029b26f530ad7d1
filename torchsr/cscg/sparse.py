"""Clone graphs over a large alphabet, which hold only the pairs of symbols that their data have."""

import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.allocation import check_allocation
from torchsr.cscg.base import CloneModel, Counts
from torchsr.cscg.beam import BeamSearch
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Links, Walk


class SparseCSCG(CloneModel):
    """A ``CSCG`` whose counts are zero outside ``moves``. It reads any walk, but EM learns only from those moves.

    With noise, it follows only a beam of likely states, and learns from the likeliest sequence of them.
    """

    counts: Counts
    moves: Int[Tensor, "3 block"]  # action, symbol and next symbol, in rising order

    def __init__(
        self,
        symbols: int,
        actions: int,
        clones: int | Sequence[int],
        moves: Int[Tensor, "3 block"],
        *,
        agents: int = 1,
        pseudocount: float | Sequence[float] = 2e-3,
        seed: int = 0,
        first: int = 0,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        super().__init__(symbols, actions, clones, agents, pseudocount, seed, first, backend, threads)
        self.register_buffer("moves", moves.clone(memory_format=torch.contiguous_format))
        counters = torch.arange(moves.shape[1] * self.most**2).expand(agents, -1)
        self.register_buffer("counts", self.stream.pair(counters)[0].view(agents, -1, self.most, self.most))
        self.keep(self.alive)

    def keep(self, clones: Bool[Tensor, "agent symbol clone"]) -> None:
        self.alive.copy_(clones)
        self.counts.mul_(self.alive[:, self.moves[1], :, None]).mul_(self.alive[:, self.moves[2], None])

    def blocks(self) -> tuple[Int[Tensor, "3 block"], Counts]:
        return self.moves, self.counts

    def dense(self) -> CSCG:
        """Return the same graphs with all their blocks."""
        sizes = {"actions": self.actions, "symbols": self.symbols, "clones": self.most}
        check_allocation(4 * len(self.counts) * self.actions * (self.symbols * self.most) ** 2, **sizes)
        model = CSCG(
            1,
            agents=len(self.counts),
            pseudocount=self.pseudocount.tolist(),
            backend=self.backend,
            threads=self.threads,
        )
        model.symbols, model.actions, model.most = self.symbols, self.actions, self.most  # and no random counts
        model.stream.load_state_dict(self.stream.state_dict())
        model.alive = self.alive.clone()
        model.counts = self.counts.new_zeros(
            len(self.counts), self.actions, self.symbols, self.symbols, self.most, self.most
        )
        model.counts[:, *self.moves] = self.counts
        model.set_noise(None if self.noise is None else self.noise.tolist())
        return model.to(self.counts.device)

    def _beams(self, walk: Walk) -> list[BeamSearch]:
        assert self.noise is not None
        return [BeamSearch(self, agent, noise, walk) for agent, noise in enumerate(self.noise.tolist())]

    def log_chances(self, walk: Walk) -> Float[Tensor, "agent step"]:
        if self.noise is None:
            return super().log_chances(walk)
        return torch.stack([beam.log_probabilities() for beam in self._beams(walk)]).to(self.counts.device)

    def decode(self, walk: Walk) -> Int[Tensor, "agent step"]:
        if self.noise is None:
            return super().decode(walk)
        return torch.stack([beam.decode() for beam in self._beams(walk)]).to(self.counts.device)

    def filter(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        return super().filter(walk) if self.noise is None else self.dense().filter(walk)

    def smooth(self, walk: Walk) -> Float[Tensor, "agent step clone"]:
        return super().smooth(walk) if self.noise is None else self.dense().smooth(walk)

    def em(
        self,
        walk: Walk,
        iterations: int,
        tolerance: float | None = None,
        report: Callable[[float], None] | None = None,
        learn_noise: bool = True,
    ) -> Float[Tensor, "agent iteration"]:
        """With noise this is Viterbi training, and all agents go on until none gains the ``tolerance``."""
        if self.noise is None or not iterations:
            return super().em(walk, iterations, tolerance, report)
        bits: list[Tensor] = []
        while len(bits) < iterations:
            bits.append(-self.log_chances(walk).nan_to_num(neginf=0).mean(1) / math.log(2))
            if tolerance is not None and len(bits) > 1 and (bits[-2] - bits[-1]).max() < tolerance:
                break
            states = self.decode(walk)
            self.recount(walk, states)
            if learn_noise:
                misread = (states >= 0) & (states // self.most != walk.symbols.to(states.device))
                self.noise.copy_(misread.sum(1) / ((states >= 0).sum(1) + 1))
            if report:
                report(len(bits) / iterations)
        return torch.stack(bits, 1)

    def recount(self, walk: Walk, states: Int[Tensor, "agent step"]) -> None:
        """Set the counts to those along a sequence of states, and make room for any moves that are new."""
        actions = walk.actions.roll(1).to(states.device)
        linked = (self._links(walk).block >= 0) & (states >= 0) & (states.roll(1, 1) >= 0)
        agent, step = linked.nonzero(as_tuple=True)
        source = states[agent, step - 1]
        target = states[agent, step]
        taken = self._numbers(torch.stack([actions[step], source // self.most, target // self.most]))
        numbers, places = torch.cat([taken, self._numbers(self.moves)]).unique(return_inverse=True)
        self.moves = torch.stack(torch.unravel_index(numbers, (self.actions, self.symbols, self.symbols)))
        self.counts = self.counts.new_zeros(len(states), len(numbers), self.most, self.most)
        entries = agent, places[: len(taken)], source % self.most, target % self.most
        self.counts.index_put_(entries, self.counts.new_ones(()), accumulate=True)

    def _numbers(self, moves: Int[Tensor, "3 block"]) -> Int[Tensor, " block"]:
        return (moves[0] * self.symbols + moves[1]) * self.symbols + moves[2]

    def _places(self, links: Links) -> tuple[Int[Tensor, " block"], Bool[Tensor, " block"]]:
        """Return where each of a walk's blocks is stored, and whether it is."""
        own = self._numbers(self.moves)
        asked = self._numbers(links.moves)
        places = torch.searchsorted(own, asked).clamp(max=len(own) - 1)
        return places, own[places] == asked

    def _seen(self, links: Links) -> Counts:
        places, stored = self._places(links)
        return self.counts[:, places] * stored[:, None, None]

    def _store(self, links: Links, counts: Counts) -> None:
        places, stored = self._places(links)
        if not stored.all():
            raise ValueError("the walk has a move that this sparse graph has no room for")
        self.counts.zero_()[:, places] = counts

    def row_totals(self) -> Float[Tensor, "agent action symbol clone"]:
        return self._totals(self.moves, self.counts)
