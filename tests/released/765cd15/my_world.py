"""A world of your own: torchsr train --env my_world:WindyTrack"""

import torch

import torchsr


class WindyTrack(torchsr.Env):
    """Go left or right along a track. The far end pays, and a gust may push the agent one place back."""

    class Settings(torchsr.Env.Settings):
        length: int = 8
        wind: torchsr.Share = 0.2

    def __init__(self, settings, protocol, population):
        super().__init__(settings, protocol, population)
        self.spaces = torchsr.Spaces(actions=2, states=settings.length, stochastic=True)
        self.register_buffer("place", torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("wind", population.each(settings.wind))
        self.gusts = population.stream("wind")

    def observe(self):
        available = torch.ones(len(self.place), 2, dtype=torch.bool, device=self.place.device)
        return torchsr.Observation(self.place.clone(), self.schedule.time.clone(), available)

    def move(self, action, moving):
        gust = self.gusts.pair(self.schedule.time)[0] < self.wind
        ahead = (self.place + 2 * action - 1 - gust.long()).clamp(0, self.spaces.states - 1)
        self.place.copy_(torch.where(moving, ahead, self.place))
        arrived = self.place == self.spaces.states - 1
        return arrived.float(), arrived  # the reward, and whether the episode terminated

    def restart(self, which):
        self.place.masked_fill_(which, 0)
