"""How well an agent predicts, and what it thinks each place is worth. It does not act on any of this."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import assign, one_hot
from torchsr.core.memory import LEAST_CHANCE
from torchsr.core.population import Population
from torchsr.core.roles import Tallies
from torchsr.core.settings import Count
from torchsr.core.spaces import Spaces

HORIZON = 3
NAMES = ("surprise/memory", "surprise/frequencies", *(f"pseudo_surprise/{ahead + 1}_ahead" for ahead in range(HORIZON)))


class Scores(nn.Module):
    """Surprise is −ln p, averaged over variables. An episode's first observation is not scored.

    Pseudo-surprise takes p from the successor features of an earlier step, normalised (appendix D).
    """

    sums: Float[Tensor, "agent name"]
    counts: Int[Tensor, "agent name"]
    expected: Float[Tensor, "agent variable symbol"]  # of the last observation
    frequencies: Int[Tensor, "agent variable symbol"]
    forecasts: Float[Tensor, "agent ahead variable symbol"]  # newest first
    age: Int[Tensor, " agent"]  # the steps of this episode
    episodes: Int[Tensor, " agent"]  # that have begun
    map_from: Int[Tensor, " agent"]
    visits: Int[Tensor, "agent place"]
    maps: Float[Tensor, "agent kind place"]  # the value by the head alone, and by the memory alone

    def __init__(self, spaces: Spaces, places: int, averaged: bool, map_from: Count, population: Population) -> None:
        """A place's value is its mean from episode ``map_from`` on if ``averaged``, and otherwise its latest."""
        super().__init__()
        agents, shape, self.averaged = population.size, (spaces.variables, spaces.states), averaged
        self.register_buffer("sums", torch.zeros(agents, len(NAMES), dtype=torch.float64))
        self.register_buffer("map_from", population.each(map_from, torch.int64))
        for name, rest in (("expected", shape), ("forecasts", (HORIZON, *shape)), ("maps", (2, places))):
            self.register_buffer(name, torch.zeros(agents, *rest))
        counters = {"counts": (len(NAMES),), "frequencies": shape, "age": (), "episodes": (), "visits": (places,)}
        for name, axes in counters.items():
            self.register_buffer(name, torch.zeros(agents, *axes, dtype=torch.int64))

    def begin(self, expected: Float[Tensor, "agent variable symbol"], where: Bool[Tensor, " agent"]) -> None:
        assign(self.expected, expected, where)
        self.age.masked_fill_(where, 0)
        self.episodes.add_(where)

    def note_observation(
        self,
        symbols: Int[Tensor, "agent variable"],
        expected: Float[Tensor, "agent variable symbol"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        seen, counted = one_hot(symbols, expected.shape[2]), self.frequencies + 1
        guesses = torch.cat([expected[:, None], (counted / counted.sum(2, keepdim=True))[:, None], self.forecasts], 1)
        surprise = -(guesses * seen[:, None]).sum(3).clamp(min=LEAST_CHANCE).log().mean(2)
        scored = where[:, None] & (torch.arange(len(NAMES), device=where.device) - 2 <= self.age[:, None])
        self.sums.add_(surprise * scored)
        self.counts.add_(scored)
        self.frequencies.add_((seen * where[:, None, None]).long())
        self.age.add_(where)
        assign(self.expected, expected, where)

    def note_plan(
        self,
        future: Float[Tensor, "agent variable symbol"],
        values: Float[Tensor, "agent kind"],
        places: Bool[Tensor, "agent place"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        """``future`` is the present state's successor features, less its own observation."""
        total = future.sum(2, keepdim=True)
        forecast = torch.where(total > 0, future / total, 1 / future.shape[2])
        assign(self.forecasts, torch.cat([forecast[:, None], self.forecasts[:, :-1]], 1), where)
        here = places & (where & (self.episodes >= self.map_from))[:, None]
        self.visits.add_(here)
        share = here / self.visits.clamp(min=1) if self.averaged else here
        self.maps.add_(share[:, None] * (values[..., None] - self.maps))

    def tallies(self) -> Tallies:
        return {name: (self.sums[:, number], self.counts[:, number]) for number, name in enumerate(NAMES)}
