"""A model to train, compare and fit: torchsr fit choices data.csv --models my_fit:GainsAndLosses"""

import torch

import torchsr


class GainsAndLosses(torchsr.Agent):
    """Q-learning with one rate for outcomes that are better than expected, and one for those that are worse."""

    class Settings(torchsr.Agent.Settings):  # the types give the ranges that a fit searches
        gain_rate: torchsr.Share = 0.5
        loss_rate: torchsr.Share = 0.2
        gamma: torchsr.Discount = 0.9
        temperature: torchsr.Scale = 0.1

    def __init__(self, settings, spaces, population):
        super().__init__(settings, spaces, population)
        self.register_buffer("q", torch.zeros(population.size, spaces.states, spaces.actions))
        for name in ("gain_rate", "loss_rate", "gamma", "temperature"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        self.stream = population.stream("act")

    def action_values(self, observation):  # this is all that a fit needs, beside learn
        values = self.q[torch.arange(len(self.q), device=self.q.device), observation.state]
        return values.masked_fill(~observation.available, -torch.inf)

    def act(self, observation):
        running = (self.action_values(observation) / self.temperature[:, None]).softmax(1).cumsum(1)
        draw, _ = self.stream.pair(observation.time)
        return (running <= draw[:, None] * running[:, -1:]).sum(1)

    def learn(self, step):
        entry = torch.arange(len(self.q), device=self.q.device), step.observation.state, step.action
        ahead = self.action_values(step.next_observation).amax(1)
        error = step.reward + self.gamma * ~step.terminated * ahead - self.q[entry]
        self.q[entry] += torch.where(error > 0, self.gain_rate, self.loss_rate) * step.online * error
