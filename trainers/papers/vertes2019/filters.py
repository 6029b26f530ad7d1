"""The filters that know the true model, which the learned one is held against."""

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.population import Population
from torchsr.ddc.memory import Chains
from torchsr.envs.box.laws import BoxLaws

# The linear-Gaussian world: about the box's middle, s′ = PULL · s + a step of s.d. DRIFT.
PULL, DRIFT, NOISE, MIDDLE = 0.95, 0.04, 0.1, 0.5
SETTLED = DRIFT**2 / (1 - PULL**2)


def linear_walks(population: Population, name: str, chains: int, steps: int) -> tuple[Chains, Chains]:
    """Return the positions and the observations."""
    counter = torch.arange(2 * chains * steps).view(1, 2, chains, steps).expand(population.size, -1, -1, -1)
    pushes, errors = population.stream(name).normals(counter).movedim(1, -1).unbind(1)
    path = [SETTLED**0.5 * pushes[:, :, 0]]
    for push in pushes.unbind(2)[1:]:
        path.append(PULL * path[-1] + DRIFT * push)
    positions = MIDDLE + torch.stack(path, 2)
    return positions, positions + NOISE * errors


def kalman_filter(observations: Chains) -> Chains:
    means, mean, variance = [], torch.zeros_like(observations[:, :, 0]), SETTLED
    for seen in (observations - MIDDLE).unbind(2):
        gain = variance / (variance + NOISE**2)
        means.append(mean.lerp(seen, gain))
        mean, variance = PULL * means[-1], PULL**2 * (1 - gain) * variance + DRIFT**2
    return MIDDLE + torch.stack(means, 2)


def particle_filter(laws: BoxLaws, observations: Float[Tensor, "chain step 2"], particles: int = 1000) -> Tensor:
    """Return the posterior means along one agent's random walks in a box without solid walls."""
    generator = torch.Generator().manual_seed(int(laws.noise_stream.key) % 2**63)
    noise, shape, means = float(laws.noise), (len(observations), particles), []
    first, *later = observations.permute(1, 2, 0)[..., None]
    cloud = first + noise * torch.randn(2, *shape, generator=generator)  # the first posterior, but for the edges
    outside = (cloud - cloud.clamp(0, 1)).square().sum(0)
    fit, cloud = -outside / (1e-3 * noise) ** 2, cloud.clamp(0, 1)
    for seen in [*later, None]:
        weights = fit.softmax(1)
        means.append((cloud * weights).sum(2).T)
        if seen is not None:
            comb = (torch.arange(particles) + torch.rand(len(weights), 1, generator=generator)) / particles
            kept = torch.searchsorted(weights.cumsum(1), comb).clamp(max=particles - 1)
            headings = 2 * torch.pi * torch.rand(1, weights.numel(), generator=generator)
            cloud = laws.move(cloud.gather(2, kept.expand(2, -1, -1)).view(1, 2, -1), headings).view(2, *shape)
            fit = (cloud - seen).square().sum(0) / (-2 * noise**2)
    return torch.stack(means, 1)
