"""The encoding functions ψ, the features of an observation, and the linear read-outs of a code."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from torchsr.core.arena import Arena, crosses
from torchsr.core.population import Population, subset
from torchsr.core.products import times
from torchsr.ddc.regression import ridge
from torchsr.ddc.settings import DDCSettings

Points = Float[Tensor, "agent 2 sample"]
Codes = Float[Tensor, "agent feature sample"]

NEGLIGIBLE = 1e-9  # products of smaller features would fall below 1e-38, where many processors are very slow
LATTICE_RIDGE = 1e-4


def duals_of(codes: Float[Tensor, "agent feature point"]) -> Float[Tensor, "agent point feature"]:
    """Return Ψᵀ(ΨΨᵀ)⁻¹, which turns a function on the lattice into its weights."""
    return ridge(times(codes, codes.mT), codes.mT, LATTICE_RIDGE)


class Features(nn.Module):
    """Gaussians around fixed centres, divided by their sum."""

    centres: Float[Tensor, "agent 2 feature"]
    cuts: Float[Tensor, "agent wall 4"]
    width: Float[Tensor, " agent"]
    sensory_width: Float[Tensor, " agent"]
    floor: Bool[Tensor, "agent point"]  # which points of the lattice are outside solid walls
    mean: Float[Tensor, "agent feature 1"]  # of ψ over the floor
    moments: Float[Tensor, "agent 3 feature"]  # reads E[x], E[y] and E[x² + y²], about the middle, from a code
    lattice: Float[Tensor, "2 point"]
    middle: Float[Tensor, "2 1"]

    def __init__(self, settings: DDCSettings, arena: Arena, population: Population) -> None:
        super().__init__()
        agents, lattice = population.size, arena.lattice(settings.dream_grid)
        cuts = None if settings.cuts is None else torch.tensor(settings.cuts).view(1, -1, 4).repeat(agents, 1, 1)
        floor = (arena.onto_floor(population, lattice) == lattice).all(1)
        self.register_buffer("centres", arena.onto_floor(population, arena.lattice(settings.grid, to_edges=True)))
        self.register_buffer("cuts", arena.walls(population) if cuts is None else cuts)
        self.register_buffer("width", population.each(settings.width))
        self.register_buffer("sensory_width", population.each(settings.sensory_width))
        self.register_buffer("floor", floor | ~floor.any(1, keepdim=True))
        self.register_buffer("lattice", lattice, persistent=False)
        self.register_buffer("middle", torch.tensor(arena.size)[:, None] / 2, persistent=False)
        self.count = self.centres.shape[2]
        self.register_buffer("mean", torch.zeros(agents, self.count, 1))
        self.register_buffer("moments", torch.zeros(agents, 3, self.count))
        offset = lattice - self.middle
        for k in range(0 if lattice.is_meta else agents):
            one = subset(self, slice(k, k + 1))
            one.mean.copy_(one.on_lattice().sum(2, keepdim=True) / one.floor.sum())
            one.moments.copy_(one.weights_for(torch.cat([offset, offset.square().sum(0, keepdim=True)])[None]))

    def _gaussians(self, points: Points, width: Tensor, hidden: Bool[Tensor, "agent feature sample"] | None) -> Codes:
        points = points.to(self.centres)
        centres = self.centres.mT / width[:, None, None].square()
        exponent = torch.baddbmm((centres * self.centres.mT).sum(2, keepdim=True), centres, points, beta=-0.5)
        if hidden is not None:
            exponent = exponent.masked_fill_(hidden & ~hidden.all(1, keepdim=True), -torch.inf)
        return (torch.threshold if points.requires_grad else torch.threshold_)(exponent.softmax(1), NEGLIGIBLE, 0.0)

    def encode(self, points: Points) -> Codes:
        """Return ψ, which is zero where a wall hides the centre. A point that sees no centre is not cut."""
        inside = points.clamp(min=0).minimum(2 * self.middle)  # or an observation could look under a wall's foot
        return self._gaussians(points, self.width, crosses(self.cuts, inside[:, :, None], self.centres[..., None]))

    def sense(self, observations: Points) -> Codes:
        """Return f(o)."""
        return self._gaussians(observations, self.sensory_width, None)

    def on_lattice(self) -> Float[Tensor, "agent feature point"]:
        """Return Ψ, with zeros within solid walls."""
        return self.encode(self.lattice.expand(len(self.floor), -1, -1)) * self.floor[:, None]

    def weights_for(self, function: Float[Tensor, "#agent output point"]) -> Float[Tensor, "agent output feature"]:
        """Return the weights whose product with a code is the expectation of a function given on the lattice."""
        codes = self.on_lattice()
        return ridge(times(codes, codes.mT), function @ codes.mT, LATTICE_RIDGE)

    def locate(self, codes: Codes) -> Points:
        """Return the mean position."""
        return self.middle + self.moments[:, :2] @ codes

    def squared_error(self, codes: Codes, observations: Points) -> Float[Tensor, "agent sample"]:
        """Return E‖o − s‖²."""
        moments, offset = self.moments @ codes, observations - self.middle
        return (offset * (offset - 2 * moments[:, :2])).sum(1) + moments[:, 2]
