"""Clone graphs over a large alphabet, which hold only the pairs of symbols that their data have."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.cscg.base import CloneModel, Counts
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Links


class SparseCSCG(CloneModel):
    """A ``CSCG`` whose counts are zero outside ``moves``. It reads any walk, but learns only from those moves."""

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
        return model.to(self.counts.device)

    def _places(self, links: Links) -> tuple[Int[Tensor, " block"], Bool[Tensor, " block"]]:
        """Return where each of a walk's blocks is stored, and whether it is."""
        own, asked = (
            (moves[0] * self.symbols + moves[1]) * self.symbols + moves[2] for moves in (self.moves, links.moves)
        )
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

    def _row_totals(self) -> Float[Tensor, "agent action symbol clone"]:
        return self._totals(self.moves, self.counts)
