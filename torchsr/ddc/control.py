"""Generalised policy iteration with a one-step look-ahead, over any features of the state (eqs. 24 to 28)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsr.core.indexing import assign
from torchsr.core.population import Population
from torchsr.core.products import times
from torchsr.core.roles import Periodic
from torchsr.ddc.features import Codes
from torchsr.ddc.regression import Transitions, bounded, ridge
from torchsr.ddc.routes import by_closed_form
from torchsr.ddc.settings import ControlSettings


class Move(NamedTuple):
    before: Codes
    heading: Float[Tensor, "agent sample"]
    after: Codes
    reward: Float[Tensor, "agent sample"]


class Controller(Periodic):
    """E[x′ | x, a] = Tx + P(φ(a) ⊗ x), where T is the random walk's. The first term is the same for every heading."""

    walk_dynamics: Float[Tensor, "agent feature feature"]  # T
    dynamics: Float[Tensor, "agent feature feature"]  # T under the policy
    effects: Float[Tensor, "agent feature ring_by_feature"]  # P
    rewards: Float[Tensor, "agent 1 feature"]  # w
    values: Float[Tensor, "agent 1 feature"]  # wᵀU
    drive: Float[Tensor, "agent ring feature"]  # wᵀUP: the weights from the state to the ring
    candidates: Float[Tensor, "agent heading ring"]  # φ of each
    radius: Float[Tensor, " agent"]  # the largest spectral radius that γT has had
    fresh: Bool[Tensor, " agent"]  # it has learned since the last improvement
    gamma: Float[Tensor, " agent"]
    concentration: Float[Tensor, " agent"]
    action_ridge: Float[Tensor, " agent"]
    policy_ridge: Float[Tensor, " agent"]
    reward_rate: Float[Tensor, " agent"]
    retention: Float[Tensor, " agent"]

    def __init__(self, settings: ControlSettings, features: int, population: Population) -> None:
        super().__init__()
        agents, self.ring, self.period = population.size, settings.action_features, settings.round_steps
        self.transitions = Transitions(agents, features)
        for name in ("gamma", "concentration", "action_ridge", "policy_ridge", "reward_rate", "retention"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        shapes = {
            "walk_dynamics": (features, features),
            "dynamics": (features, features),
            "effects": (features, self.ring * features),
            "rewards": (1, features),
            "values": (1, features),
            "drive": (self.ring, features),
            "radius": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(agents, *shape))
        self.register_buffer("fresh", torch.zeros(agents, dtype=torch.bool))
        self.turn = 2 * math.pi / settings.headings
        headings = self.turn * torch.arange(settings.headings).expand(agents, -1)
        self.register_buffer("candidates", self.tuning(headings).mT.contiguous())

    def tuning(self, headings: Float[Tensor, "agent sample"]) -> Float[Tensor, "agent ring sample"]:
        """Return φ: von Mises curves, divided by their sum."""
        preferred = torch.arange(self.ring, device=headings.device)[:, None] * (2 * math.pi / self.ring)
        return (self.concentration[:, None, None] * (headings[:, None] - preferred).cos()).softmax(1)

    def best_heading(self, code: Float[Tensor, "agent feature 1"]) -> Float[Tensor, " agent"]:
        """Return the argmax of eq. 28."""
        ring = (self.drive * code.mT).sum(2)
        return self.turn * (self.candidates * ring[:, None]).sum(2).argmax(1)

    def survey(self, moves: Iterable[Move]) -> None:
        """Fit T, P and w to a random walk, and evaluate it."""
        agents, count, width = self.effects.shape
        gram, cross = self.effects.new_zeros(agents, width, width), torch.zeros_like(self.effects)
        arrivals = self.effects.new_zeros(agents, count + 1, count)
        for before, heading, after, reward in moves:
            self.transitions.add(before, after)
            arrivals += times(torch.cat([after, reward[:, None]], 1), after.mT)
            pairs = (self.tuning(heading)[:, :, None] * before[:, None]).flatten(1, 2)
            cross += times(after, pairs.mT)
            for first in range(0, width, count):  # the lower half is the upper's mirror image
                gram[:, first : first + count, first:] += times(pairs[:, first : first + count], pairs[:, first:].mT)
        gram = gram.triu() + gram.triu(1).mT
        self.walk_dynamics.copy_(bounded(self.transitions.dynamics(self.policy_ridge))[0])
        unmoved = self.walk_dynamics @ gram.unflatten(1, (self.ring, count)).sum(1)  # since φ sums to 1
        self.effects.copy_(ridge(gram, cross - unmoved, self.action_ridge))
        self.rewards.copy_(ridge(arrivals[:, :-1], arrivals[:, -1:], self.policy_ridge))
        self._improve(torch.ones_like(self.fresh))

    def learn(
        self, before: Codes, after: Codes, reward: Float[Tensor, " agent"], where: Bool[Tensor, " agent"]
    ) -> None:
        """Take in one step of each agent under its policy."""
        self.transitions.add(before, after, where)
        error = reward - (self.rewards * after.mT).sum((1, 2))
        gain = where * self.reward_rate * error / after.square().sum((1, 2)).clamp(min=1 / after.shape[1])
        self.rewards.addcmul_(gain[:, None, None], after.mT)
        self.fresh.logical_or_(where)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        if (due := alive & self.fresh).any():
            self._improve(due)

    def _improve(self, where: Bool[Tensor, " agent"]) -> None:
        """Evaluate the policy that the sums stand for. Acting greedily on the result is the next policy."""
        self._evaluate(self.transitions.dynamics(self.policy_ridge), where)

    def _evaluate(self, dynamics: Float[Tensor, "agent feature feature"], where: Bool[Tensor, " agent"]) -> None:
        dynamics, radius = bounded(dynamics)
        values = self.rewards @ by_closed_form(dynamics, self.gamma)  # eq. 5
        assign(self.dynamics, dynamics, where)
        assign(self.radius, self.radius.maximum(self.gamma * radius), where)
        assign(self.values, values, where)
        assign(self.drive, (values @ self.effects).view_as(self.drive), where)  # eq. 26
        self.transitions.sums.mul_(torch.where(where, self.retention, 1.0)[:, None, None])
        self.fresh.logical_and_(~where)
