"""What is measured on each trained agent."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.arena import Walks, crosses
from torchsr.core.population import subset
from torchsr.core.threads import spread
from torchsr.ddc import by_closed_form, by_dynamics, by_sleep_td, by_wake_td
from torchsr.ddc.agent import DDCAgent
from torchsr.ddc.features import Features
from torchsr.ddc.memory import DDC, REPORT, Chains
from torchsr.ddc.settings import BURN_IN
from torchsr.envs.box.laws import BoxLaws
from torchsr.envs.box.world import WALL
from torchsr.trainers.papers.vertes2019.filters import particle_filter

Record = dict[str, np.ndarray]
"""By name, an entry per agent."""

PLACES = ((0.3, 0.3), (0.75, 0.25))  # of the reward; the first is the task's
GAMMA, REWARD_WIDTH = 0.99, 0.15
HELD_OUT, FOR_TD = -1, -2  # numbers of walks that training never draws
CHAINS, STEPS = 40, 100
ROUTES = ("dynamics", "wake TD", "sleep TD")


class Subject(NamedTuple):
    """One agent, and its world's laws."""

    agent: DDCAgent
    laws: BoxLaws

    def walks(self) -> Walks:
        walks: Walks = self.laws(HELD_OUT, CHAINS, STEPS)
        return walks


def reward_at(place: tuple[float, float], lattice: Float[Tensor, "2 point"]) -> Float[Tensor, "1 1 point"]:
    """The wall hides it even in the control without a wall, so that only the dynamics differ there."""
    points, centre = lattice[None], torch.tensor(place).view(1, 2, 1)
    heights = ((points - centre).square().sum(1) / (-2 * REWARD_WIDTH**2)).exp()
    return (heights * ~crosses(torch.tensor([[WALL]]), points, centre))[:, None]


def subjects(agent: DDCAgent) -> list[Subject]:
    laws = agent.memory.arena.walker(agent.population)
    assert isinstance(laws, BoxLaws)
    return [Subject(subset(agent, slice(k, k + 1)), subset(laws, slice(k, k + 1))) for k in range(len(agent.code))]


def error(guesses: Chains, positions: Chains) -> Float[Tensor, " agent"]:
    """Return the root mean square distance, once the filter has settled."""
    return (guesses - positions)[:, :, BURN_IN:].square().sum(3).mean((1, 2)).sqrt()


def strips(lattice: Float[Tensor, "2 point"]) -> tuple[Tensor, Tensor]:
    """Return the points along the wall's left and along its right."""
    x, y = lattice
    return (x > 0.4) & (x < 0.5) & (y < 0.5), (x > 0.5) & (x < 0.6) & (y < 0.5)


def leak(values: Float[Tensor, " point"], lattice: Tensor, place: tuple[float, float]) -> Tensor:
    """Return the mean value just behind the wall, over that just before it."""
    left, right = (values[strip].mean() for strip in strips(lattice))
    return right / left if place[0] < 0.5 else left / right


def arrows(basis: Features, dynamics: Tensor) -> Float[Tensor, "2 point"]:
    """Return the expected step from each point of the lattice."""
    codes = basis.on_lattice()
    return (basis.locate(dynamics @ codes) - basis.locate(codes))[0]


def _condition(gram: Tensor, strength: Tensor) -> Tensor:
    spectrum = torch.linalg.eigvalsh(gram.double()) + strength * gram.diagonal().mean()
    ratio: Tensor = spectrum[-1] / spectrum[0].clamp(min=1e-300)
    return ratio


def _measure(subject: Subject, with_particles: bool) -> dict[str, Tensor]:
    agent, laws = subject
    memory, control, basis = agent.memory, agent.controller, agent.memory.basis
    dynamics = memory.dynamics if agent.inferred else control.walk_dynamics
    weights = basis.weights_for(torch.cat([reward_at(place, basis.lattice) for place in PLACES], 1))
    maps = (weights @ by_closed_form(dynamics, GAMMA) @ basis.on_lattice())[0]
    radii = [control.radius, control.gamma * agent.history[0, :, REPORT.index("spectral_radius")]]
    found = {
        "walk_values": maps,
        "leak": torch.stack([leak(values, basis.lattice, place) for values, place in zip(maps, PLACES, strict=True)]),
        "walk_arrows": arrows(basis, dynamics),
        "policy_values": agent.values()[0],
        "policy_arrows": arrows(basis, control.dynamics),
        "radius": torch.cat(radii).max(),
        "condition": _condition(control.transitions.sums[0, : basis.count], control.policy_ridge),
    }
    if agent.inferred:
        walks = subject.walks()
        inferred = memory.locate(memory.filter(walks.observations))
        found |= {
            "history": agent.history[0],
            "noise": memory.noise[0],
            "error": error(inferred, walks.positions)[0],
            "raw_error": error(walks.observations, walks.positions)[0],
            "paths": torch.stack([walks.positions, walks.observations, inferred])[:, 0, 0],
        }
        if with_particles:
            found["particle_error"] = error(particle_filter(laws, walks.observations[0])[None], walks.positions)[0]
    return found


def measure(agent: DDCAgent, with_particles: bool = False) -> list[Record]:
    """Return a record of each agent."""
    everyone = subjects(agent)
    records: list[Record] = [{} for _ in everyone]

    def one(k: int) -> None:
        records[k] = {name: value.numpy() for name, value in _measure(everyone[k], with_particles).items()}

    spread(one, len(everyone))
    return records


def route_errors(
    memory: DDC, weights: Float[Tensor, "agent 1 feature"], walks: Chains, held_out: Chains, passes: int
) -> Float[Tensor, "agent route 2"]:
    """Return each route's r.m.s. difference from the closed form, relative to that: in features, and in values."""
    beliefs = memory.filter(held_out)[:, :, BURN_IN:].flatten(1, 2)
    exact = beliefs @ by_closed_form(memory.dynamics, GAMMA).mT
    by_route = (
        by_dynamics(memory.dynamics, GAMMA, beliefs),
        beliefs @ by_wake_td(memory, GAMMA, walks, passes).mT,
        beliefs @ by_sleep_td(memory, GAMMA, passes * walks.shape[1] * walks.shape[2]).mT,
    )
    norm = torch.linalg.matrix_norm
    pairs = [
        (norm(found - exact) / norm(exact), norm((found - exact) @ weights.mT) / norm(exact @ weights.mT))
        for found in by_route
    ]
    return torch.stack([torch.stack(pair, 1) for pair in pairs], 1)
