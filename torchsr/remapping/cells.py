"""From an evidence ratio to place fields (the paper's figure 8)."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsr.core.allocation import check_allocation
from torchsr.core.population import Population

STABLE, COMPLETE = 0.15, 0.85  # between these modulations, a field's rate remaps
TYPICAL_HZ, HIGHEST_HZ = 8.0, 30.0

Evidence = float | Float[Tensor, " #animal"]


def _exponents(evidence: Evidence) -> tuple[Tensor, Tensor]:
    """Return the parameters of the modulation's Beta distribution. One of the two is always 1."""
    ratio = torch.as_tensor(evidence, dtype=torch.float64).view(-1, 1)
    return 1 + (-ratio).clamp(min=0), 1 + ratio.clamp(min=0)


class PlaceCells(nn.Module):
    """Each cell has one Gaussian field in a familiar unit square, and answers a second situation by its evidence ratio.

    A field's *modulation*, 1 − lower rate / higher rate, is Beta(1 + max(−E, 0), 1 + max(E, 0)). Each cell keeps its
    quantile of that, so cells remap in a fixed order as E falls. A completely remapped cell gets a field elsewhere.
    """

    quantile: Float[Tensor, "animal cell"]
    peak: Float[Tensor, "animal cell"]
    rises: Tensor
    centres: Float[Tensor, "animal 2 cell"]
    other_centres: Float[Tensor, "animal 2 cell"]

    def __init__(self, animals: int = 1, cells: int = 500, width: float = 0.1, seed: int = 0) -> None:
        super().__init__()
        check_allocation(80 * animals * cells, animals=animals, cells=cells)
        population, counter, self.width = Population(animals, seed), torch.arange(cells).expand(animals, -1), width
        quantile, coin = population.stream("modulation").pair(counter)
        self.register_buffer("quantile", quantile)
        self.register_buffer("rises", coin < 0.5)
        self.register_buffer("peak", TYPICAL_HZ * (0.4 * population.stream("peak").normals(counter)[:, 0]).exp())
        for name in ("centres", "other_centres"):
            self.register_buffer(name, torch.stack(population.stream(name).pair(counter), 1))

    @staticmethod
    def expected_shares(evidence: Evidence) -> Float[Tensor, "animal 3"]:
        """Return the exact shares of fields with no, rate and complete remapping."""
        a, b = _exponents(evidence)
        return (1 - (1 - a.new_tensor([0, STABLE, COMPLETE, 1]) ** a) ** b).diff()

    def modulation(self, evidence: Evidence) -> Float[Tensor, "animal cell"]:
        a, b = (exponent.to(self.quantile) for exponent in _exponents(evidence))
        return (1 - (1 - self.quantile) ** (1 / b)) ** (1 / a)

    def shares(self, evidence: Evidence) -> Float[Tensor, "animal 3"]:
        """Return the shares of these cells with no, rate and complete remapping."""
        modulation = self.modulation(evidence)
        stable, complete = (modulation < STABLE).float().mean(1), (modulation > COMPLETE).float().mean(1)
        return torch.stack([stable, 1 - stable - complete, complete], 1)

    def _fields(self, centres: Tensor, peak: Tensor, side: int) -> Float[Tensor, "animal cell row column"]:
        bins = (torch.arange(side, device=peak.device) + 0.5) / side
        across, down = ((centres[..., None] - bins).square() / (-2 * self.width**2)).exp().unbind(1)
        return (peak[..., None] * down)[..., None] * across[:, :, None]

    def rate_maps(self, evidence: Evidence | None = None, side: int = 20) -> Float[Tensor, "animal cell row column"]:
        """Return rates in Hz: in the familiar situation, or in the one with the given evidence ratio."""
        if evidence is None:
            return self._fields(self.centres, self.peak, side)
        kept = 1 - self.modulation(evidence)
        moved = kept < 1 - COMPLETE
        rising = self.rises & ~moved & (self.peak < HIGHEST_HZ * kept)
        old = self._fields(self.centres, torch.where(rising, self.peak / kept, self.peak * kept), side)
        return old + self._fields(self.other_centres, self.peak * moved, side)

    def correlation(self, evidence: Evidence, side: int = 10) -> Float[Tensor, " animal"]:
        """Return the correlation between the two situations' population vectors, averaged over places."""
        one, other = (
            maps - maps.mean(1, keepdim=True) for maps in (self.rate_maps(None, side), self.rate_maps(evidence, side))
        )
        return nn.functional.cosine_similarity(one, other, 1).mean((1, 2))
