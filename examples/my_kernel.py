"""A model with a fused kernel of its own: torchsr train --model my_kernel:GreedyQ"""

from typing import NamedTuple

import numpy as np
import torch

import torchsr
from torchsr.kernels import inline


class GreedyQ(torchsr.Agent):
    """Q-learning that always takes its best action. It explores because untried actions look good."""

    kernel = __name__  # the module that holds Arrays, act and learn: this one

    class Settings(torchsr.Agent.Settings):
        rate: torchsr.Share = 0.5
        gamma: torchsr.Share = 0.95

    def __init__(self, settings, spaces, population):
        super().__init__(settings, spaces, population)
        self.register_buffer("q", torch.ones(population.size, spaces.states, spaces.actions))
        self.register_buffer("rate", population.each(settings.rate))
        self.register_buffer("gamma", population.each(settings.gamma))

    def offered(self, seen):
        q = self.q[torch.arange(len(self.q), device=self.q.device), seen.state]
        return q.masked_fill(~seen.available, -torch.inf)

    def act(self, observation):
        return self.offered(observation).argmax(1)

    def learn(self, step):
        target = step.reward + self.gamma * ~step.terminated * self.offered(step.next_observation).amax(1)
        entry = torch.arange(len(self.q), device=self.q.device), step.observation.state, step.action
        self.q[entry] += self.rate * step.online * (target - self.q[entry])

    def values(self):
        return self.q.amax(2)


class Arrays(NamedTuple):  # the buffers that the kernel uses, by name
    q: np.ndarray
    rate: np.ndarray
    gamma: np.ndarray


@inline
def best(q, available):
    choice = -1
    for action in range(len(q)):
        if available >> action & 1 and (choice < 0 or q[action] > q[choice]):
            choice = action
    return choice


@inline
def act(model, k, seen, sizes, scratch):
    return best(model.q[k, seen.state], seen.available)


@inline
def learn(model, k, seen, move, sizes, scratch):
    ahead = model.q[k, move.next_state]
    target = move.reward if move.terminated else move.reward + model.gamma[k] * ahead[best(ahead, move.next_available)]
    model.q[k, seen.state, move.action] += model.rate[k] * (target - model.q[k, seen.state, move.action])
