"""What a population has learned, laid out on its world."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.analysis.routes import best_moves
from torchsr.core.env import Env
from torchsr.core.population import subset
from torchsr.core.roles import Agent
from torchsr.ddc.agent import DDCAgent
from torchsr.envs.maze import Maze
from torchsr.trainers.capacity import tensor_bytes

SAMPLE_AGENTS, SAMPLE_BYTES = 256, 32 << 20
FIELDS = 8


class ValueMap(NamedTuple):
    """Images of one size. A world that has no shape is drawn as a single row."""

    values: np.ndarray
    """NaN at walls."""
    arrows: np.ndarray
    """The action that leads to the one best neighbour, or -1."""
    marks: dict[tuple[int, int], str]
    walls: np.ndarray = np.zeros((0, 4))
    """Lines to draw over it, as column and row of each end."""


class Maps(NamedTuple):
    agents: int
    """How many agents they are taken over."""
    value: ValueMap
    """Of the median value."""
    fields: dict[int, np.ndarray]
    """For a few states, by their published number: that column of the mean successor matrix."""


def layout_rows(env: Maze) -> slice:
    """Return the rows of the tables that hold the first agent's present layout."""
    first = int(env.rows()[0] - env.place[0])
    return slice(first, first + len(env.cells))


def picture(env: Env, per_state: Float[Tensor, " state"]) -> np.ndarray:
    """Lay a number per state out on the first agent's world."""
    if not isinstance(env, Maze):
        return per_state.view(env.spaces.image or (1, -1)).cpu().numpy()
    floor = env.on_grid(~env.walls[layout_rows(env)]).cpu()
    return torch.where(floor, env.on_grid(per_state.cpu()), torch.nan).view(env.shape).numpy()


def value_map(env: Env, values: Float[Tensor, " state"]) -> ValueMap:
    image = picture(env, values)
    if not isinstance(env, Maze):
        return ValueMap(image, np.full(image.shape, -1), {})
    rows = layout_rows(env)
    meant = env.next_state[rows].gather(2, _intended_outcome(env)).squeeze(2).long().cpu()
    best = best_moves(values.cpu(), meant)
    best &= values.cpu()[meant] != values.cpu()[:, None]  # a flat map implies nothing, even in a dead end
    arrows = picture(env, torch.where(best.sum(1) == 1, best.float().argmax(1), -1).float())
    goals = env.cells[env.goals[rows]].tolist()
    starts = env.cells[env.starts[env.layout[0, 0]]].tolist()
    marks = {divmod(cell, env.shape[1]): mark for mark, cells in (("S", starts), ("G", goals)) for cell in cells}
    return ValueMap(image, np.nan_to_num(arrows, nan=-1).astype(int), marks)


def arena_map(agent: DDCAgent, values: Float[Tensor, " point"]) -> ValueMap:
    """Lay values on the lattice out on the first agent's floor."""
    arena = agent.memory.arena
    rows, columns = arena.lattice_shape(agent.settings.dream_grid)
    image = torch.where(agent.memory.basis.floor[0], values, torch.nan).view(rows, columns).cpu().numpy()
    ends = arena.walls(replace(agent.population, size=1)).view(-1, 2).numpy() / arena.size
    walls = (ends * [columns, -rows] + [-0.5, rows - 0.5]).reshape(-1, 4)
    return ValueMap(image, np.full(image.shape, -1), {}, walls)


def _intended_outcome(env: Maze) -> Tensor:
    """In a maze that slips, outcome a of action a is the one that was meant."""
    outcome = torch.arange(env.spaces.actions, device=env.cells.device) % env.outcomes
    return outcome[None, :, None].expand(len(env.cells), -1, -1)


@torch.no_grad()
def take_maps(env: Env, agent: Agent) -> Maps | None:
    """Return the maps of a sample: those among the first agents whose maze is now the same as agent 0's."""
    size = len(env.schedule.time)
    count = min(max(SAMPLE_BYTES * size // max(tensor_bytes(agent), 1), 1), SAMPLE_AGENTS, size)
    sample = subset(agent, slice(count))
    values, successors = sample.values(), sample.successors()
    if values is None:
        return None
    if isinstance(sample, DDCAgent):
        basis = sample.memory.basis
        alike = (basis.floor == basis.floor[0]).all(1)
        return Maps(int(alike.sum()), arena_map(sample, values[alike].quantile(0.5, dim=0)), {})
    alike = torch.ones(count, dtype=torch.bool, device=values.device)
    if isinstance(env, Maze):
        layouts = (env.rows() - env.place)[:count] // len(env.cells)
        for table in (env.walls, env.goals):
            own = table.view(-1, len(env.cells))[layouts]
            alike &= (own == own[0]).all(1)
    if isinstance(env, Maze) and env.has_looks:  # each cell has the value of its colour
        looks = env.observed[layout_rows(env)]
        alike &= (env.observed.view(-1, len(looks))[layouts] == looks).all(1)
        values, successors = values[:, looks], None
    fields = {}
    if successors is not None:
        numbers = torch.arange(values.shape[1])
        states = numbers[~env.walls[layout_rows(env)].cpu()] if isinstance(env, Maze) else numbers
        for state in states[torch.linspace(0, len(states) - 1, FIELDS).long().unique()].tolist():
            number = int(env.publish((numbers == state).float()).argmax())
            fields[number] = picture(env, successors[:, :, state][alike].mean(0))
    return Maps(int(alike.sum()), value_map(env, values[alike].quantile(0.5, dim=0)), fields)
