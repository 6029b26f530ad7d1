"""How the noisy box moves, shows and pays, for any number of walkers per agent."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from einops import rearrange
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.arena import Arena, Walker, Walks, crosses
from torchsr.core.indexing import take
from torchsr.core.population import Population
from torchsr.core.sweep import Sweep, value_of, values_of
from torchsr.envs.box.floor import Floor, Region, floor_of

if TYPE_CHECKING:
    from torchsr.envs.box.world import BoxSettings

Points = Float[Tensor, "agent 2 walker"]
INSET = 1 - 1e-4  # keeps a start off its cell's faces


class BoxArena(Arena):
    def __init__(self, settings: "BoxSettings") -> None:
        self.settings = settings
        self.maze: str | Sweep[str] = settings.maze or "."
        self.distinct = {maze: floor_of(maze) for maze in dict.fromkeys(values_of(self.maze))}
        self.size = next(iter(self.distinct.values())).size

    def each(self, population: Population, table: Callable[[Floor], np.ndarray]) -> Float[Tensor, "agent row column"]:
        """Return a table of each agent's floor, padded with zeros to the longest that any agent of the run has."""
        tables = {maze: table(floor) for maze, floor in self.distinct.items()}
        rows = max(map(len, tables.values()))
        tables = {maze: np.pad(table, ((0, rows - len(table)), (0, 0))) for maze, table in tables.items()}
        agents = range(population.first, population.first + population.size)
        return torch.as_tensor(np.array([tables[value_of(self.maze, k)] for k in agents], np.float32, order="C"))

    def walls(self, population: Population) -> Float[Tensor, "agent wall 4"]:
        thin = np.reshape(self.settings.walls or [], (-1, 4))
        return self.each(population, lambda floor: np.concatenate([thin, floor.faces()]))

    def onto_floor(self, population: Population, points: Float[Tensor, "2 point"]) -> Float[Tensor, "agent 2 point"]:
        if points.is_meta:
            return points.expand(population.size, -1, -1).clone()
        return self.each(population, lambda floor: floor.onto_floor(points.numpy().T).T)

    def regions(self, population: Population, given: list[Region] | None) -> Float[Tensor, "agent region 5"]:
        """Return each region's x, y, width and reward, and 1 for a disc. By default there is one on each goal."""
        if given is None:
            usual = Region(at=[0, 0])
            rest = np.array([usual.width, usual.reward, 0])
            return self.each(population, lambda floor: np.insert(floor.centres(floor.goals), [2] * 3, rest, axis=1))
        numbers = [(*one.at, one.width, one.reward, float(one.shape == "disc")) for one in given]
        rows = [torch.stack([population.each(number) for number in row], 1) for row in numbers]
        return torch.stack(rows, 1) if rows else torch.zeros(population.size, 0, 5)

    def walker(self, population: Population) -> "BoxLaws":
        return BoxLaws(self, population, "walk")


class BoxLaws(Walker):
    walls: Float[Tensor, "agent wall 4"]
    cells: Float[Tensor, "agent cell 2"]  # the centres of those that are free
    cell_count: Int[Tensor, " agent"]
    regions: Float[Tensor, "agent region 5"]  # as the world begins
    stride: Float[Tensor, " agent"]
    noise: Float[Tensor, " agent"]
    size: Float[Tensor, "2 1"]

    def __init__(self, arena: BoxArena, population: Population, name: str) -> None:
        super().__init__()
        settings, self.cell = arena.settings, next(iter(arena.distinct.values())).cell
        self.cell_stream, self.start_stream, self.heading_stream, self.noise_stream = (
            population.stream(f"{name} {use}") for use in ("cell", "start", "heading", "noise")
        )
        self.register_buffer("walls", arena.walls(population))
        self.register_buffer("cells", arena.each(population, lambda floor: floor.centres(~floor.solid)))
        self.register_buffer("cell_count", (self.cells[..., 0] > 0).sum(1))
        self.register_buffer("regions", arena.regions(population, settings.rewards))
        self.register_buffer("stride", population.each(settings.step))
        self.register_buffer("noise", population.each(settings.noise))
        self.register_buffer("size", torch.tensor(arena.size)[:, None], persistent=False)

    def start(self, counter: Int[Tensor, "agent walker"]) -> Points:
        cell = (self.cell_stream.pair(counter)[0] * self.cell_count[:, None]).long()
        offset = torch.stack(self.start_stream.pair(counter), 1) - 0.5
        return take(self.cells, cell).mT + offset * (self.cell * INSET)

    def move(self, position: Points, heading: Float[Tensor, "agent walker"]) -> Points:
        """The edges reflect. A step through a wall is not made."""
        ahead = (position + self.stride[:, None, None] * torch.stack([heading.cos(), heading.sin()], 1)).abs()
        ahead = ahead.minimum(2 * self.size - ahead).clamp(min=0)
        return torch.where(crosses(self.walls, position, ahead)[:, None], position, ahead)

    def show(self, position: Points, counter: Int[Tensor, "agent walker"]) -> Points:
        return position + self.noise[:, None, None] * self.noise_stream.normals(counter)

    def pay(self, position: Points, regions: Float[Tensor, "agent region 5"]) -> Float[Tensor, "agent walker"]:
        """A region pays nothing where a wall hides its centre."""
        if not regions.shape[1]:
            return torch.zeros_like(position[:, 0])
        centre, position = regions.mT[:, :2, :, None], position[:, :, None]
        width, reward, disc = regions[:, :, 2:, None].unbind(2)
        squared = (position - centre).square().sum(1) / width.clamp(min=1e-9).square()
        height = torch.where(disc > 0, squared <= 1, (-0.5 * squared).exp())
        return (reward * height).masked_fill(crosses(self.walls, position, centre), 0).sum(1)

    def forward(self, number: int, chains: int, steps: int) -> Walks:
        counter = (number << 32) + torch.arange(steps * chains, device=self.noise.device).expand(len(self.noise), -1)
        headings = 2 * math.pi * self.heading_stream.pair(counter)[0]
        places = [self.start(counter[:, :chains])]
        for heading in headings.split(chains, 1)[:-1]:
            places.append(self.move(places[-1], heading))
        path = torch.cat(places, 2)
        parts = self.show(path, counter), self.pay(path, self.regions), headings, path
        return Walks(*(rearrange(part, "k ... (step chain) -> k chain step ...", step=steps) for part in parts))
