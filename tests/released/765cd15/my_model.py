"""A model of your own: torchsr train --model my_model:ExpectedSarsa"""

import torch

import torchsr


class ExpectedSarsa(torchsr.Agent):
    class Settings(torchsr.Agent.Settings):
        rate: torchsr.Share = 0.5  # a Share is from 0 to 1, and may be a list: --set model.rate=[0.1,0.5]
        gamma: torchsr.Share = 0.95

    def __init__(self, settings, spaces, population):
        super().__init__(settings, spaces, population)
        # All state is in buffers whose first axis is the agent.
        self.register_buffer("q", torch.full((population.size, spaces.states, spaces.actions), 0.01))
        self.register_buffer("rate", population.each(settings.rate))
        self.register_buffer("gamma", population.each(settings.gamma))
        self.stream = population.stream("act")

    def chances(self, seen):
        """Return Q(s, ·), and an ε-greedy policy over the available actions."""
        q = self.q[torch.arange(len(self.q), device=self.q.device), seen.state]
        best = q.masked_fill(~seen.available, -torch.inf)
        best = best == best.amax(1, keepdim=True)
        return q, 0.9 * best / best.sum(1, keepdim=True) + 0.1 * seen.available / seen.available.sum(1, keepdim=True)

    def act(self, observation):
        draw, _ = self.stream.pair(observation.time)  # the same for agent k in any population
        running = self.chances(observation)[1].cumsum(1)
        return (running <= draw[:, None] * running[:, -1:]).sum(1)

    def learn(self, step):
        q, policy = self.chances(step.next_observation)
        target = step.reward + self.gamma * ~step.terminated * (q * policy).sum(1)
        entry = torch.arange(len(self.q), device=self.q.device), step.observation.state, step.action
        self.q[entry] = self.q[entry].lerp(target, self.rate * step.online)  # in place, and masked, not branched

    def values(self):
        return self.q.amax(2)
