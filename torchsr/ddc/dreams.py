"""Samples from an agent's own model of the world."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.products import times
from torchsr.core.random import Stream
from torchsr.ddc.features import Codes, Features, Points, duals_of

BLOCK_SAMPLES = 12_000  # that are held at once
ROWS_AT_ONCE = 200  # of the table of moves, so that they stay in the cache


def blocks(chains: int, steps: int, samples: int = BLOCK_SAMPLES) -> Iterator[int]:
    """Cut chains into blocks that hold at most so many samples, or one chain; yield each block's chains."""
    most = max(samples // steps, 1)
    return (min(most, chains - first) for first in range(0, chains, most))


class Dream(NamedTuple):
    """The samples are in order of step, then chain."""

    codes: Codes
    """ψ of the dreamt states."""
    observations: Points
    chains: int


class Dreamer:
    """Moves on the features' lattice as T says.

    T gives only the expectation of ψ after a step. The distribution of least norm that has it is Ψᵀ(ΨΨᵀ)⁻¹Tψ, which
    ripples around zero far away. A share of its peak is taken off, and what is left above zero is sampled.
    """

    def __init__(
        self,
        features: Features,
        dynamics: Float[Tensor, "agent feature feature"],
        noise: Float[Tensor, " agent"],
        cut: Float[Tensor, " agent"],
        stream: Stream,
    ) -> None:
        self.lattice, self.noise, self.stream = features.lattice, noise, stream
        self.codes = codes = features.on_lattice()
        self.duals = duals_of(codes)
        duals = self.duals.mT.contiguous()
        agents, points = features.floor.shape
        # Each row has the running sums of one point's moves; the last is for a start.
        self.running = codes.new_empty(agents, points + 1, points)
        ahead = times(dynamics, codes).mT
        for rows, means in zip(self.running[:, :-1].split(ROWS_AT_ONCE, 1), ahead.split(ROWS_AT_ONCE, 1), strict=True):
            weights = times(means, duals)
            torch.cumsum(weights.sub_(cut[:, None, None] * weights.amax(2, keepdim=True)).relu_(), 2, out=rows)
        self.running[:, -1] = features.floor.cumsum(1)

    def chances(self) -> Float[Tensor, "agent point next"]:
        """Return the chance of each move. A point from which T allows none has a row of zeros."""
        running = self.running[:, :-1]
        weights = running.diff(dim=2, prepend=torch.zeros_like(running[..., :1]))
        return weights.div_(running[..., -1:].clamp(min=torch.finfo(running.dtype).tiny))

    def _next(self, point: Int[Tensor, "agent chain"], draw: Float[Tensor, "agent chain"]) -> Tensor:
        """Search each chain's own row by bisection. Where T allows no move, the dream begins afresh."""
        points, running = self.running.shape[2], self.running.flatten(1)
        stuck = running.gather(1, point * points + (points - 1)) <= 0
        first = point.masked_fill(stuck, points) * points
        last = first + (points - 1)
        threshold, below = draw * running.gather(1, last), first - 1
        for power in reversed(range(points.bit_length())):
            trial = (below + (1 << power)).minimum(last)
            below = torch.where(running.gather(1, trial) <= threshold, trial, below)
        return (below + 1).minimum(last) - first

    def dream(self, number: Int[Tensor, " agent"], chains: int, steps: int) -> Dream:
        """Return dreams from uniform starts, independent of those under any other ``number``."""
        counter = (number[:, None] << 32) + 2 * torch.arange(steps * chains, device=number.device)
        path = [torch.full_like(counter[:, :chains], self.running.shape[2])]
        for draw in self.stream.pair(counter)[0].split(chains, 1):
            path.append(self._next(path[-1], draw))
        visited = torch.cat(path[1:], 1)
        noise = self.noise[:, None, None] * self.stream.normals(counter + 1)
        codes = self.codes.gather(2, visited[:, None].expand(-1, self.codes.shape[1], -1))
        return Dream(codes, self.lattice[:, visited].transpose(0, 1) + noise, chains)
