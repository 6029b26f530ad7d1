"""What a population has learned, laid out on its world."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from torch import Tensor

from torchsr.analysis.routes import best_moves
from torchsr.core.env import Env
from torchsr.core.geometry import MOVES, FloorPlan
from torchsr.core.population import subset, tensor_bytes
from torchsr.core.roles import Agent
from torchsr.trainers.figures.canvas import draw_image

SAMPLE_AGENTS, SAMPLE_BYTES = 256, 32 << 20
FIELDS = 8
MOST_ARROWS = 64  # along an edge
ARROW: dict[str, Any] = {"scale": 1.8, "width": 0.09, "headlength": 3, "headaxislength": 3, "color": "white"}
MARK: dict[str, Any] = {"color": "black", "weight": "bold", "size": "small", "va": "top"}
MARK["path_effects"] = [withStroke(linewidth=2, foreground="white")]


class Maps(NamedTuple):
    agents: int
    """How many agents they are taken over."""
    plan: FloorPlan
    values: Float[Tensor, " state"]
    """The median."""
    fields: dict[int, np.ndarray]
    """For a few states, by the number that users know: that column of the mean successor matrix, as an image."""


def plan_of(env: Env, agent: Agent, values: int, index: int = 0) -> FloorPlan:
    """Return where so many values of one agent lie. Without any plan they fill the world's image, or one row."""
    if plan := agent.values_plan(index) or env.floor_plan(index):
        return plan
    image = env.spaces.image
    return FloorPlan(torch.arange(values).view(image if image and image[0] * image[1] == values else (1, -1)))


class Sample(NamedTuple):
    agent: Agent
    """The first agents, as many as are quick to read out."""
    alike: Tensor
    """Which of them live in a world like agent 0's."""


def sample_of(env: Env, agent: Agent) -> Sample:
    size = len(env.schedule.time)
    count = min(max(SAMPLE_BYTES * size // max(tensor_bytes(agent), 1), 1), SAMPLE_AGENTS, size)
    return Sample(subset(agent, slice(count)), env.shares_floor_plan(count))


@torch.no_grad()
def take_maps(env: Env, agent: Agent) -> Maps | None:
    sample, alike = sample_of(env, agent)
    values, successors = sample.values(), sample.successors()
    if values is None:
        return None
    plan, fields = plan_of(env, sample, values.shape[1]), {}
    if successors is not None and not (env.spaces.hides_place and env.floor_plan()):
        states = plan.states[plan.states >= 0]
        numbers = env.state_numbers() if env.spaces.states == values.shape[1] else torch.arange(values.shape[1])
        for state in states[torch.linspace(0, len(states) - 1, FIELDS).long().unique()].tolist():
            fields[int(numbers[state])] = plan.image(successors[:, :, state].cpu()[alike].mean(0)).numpy()
    return Maps(int(alike.sum()), plan, values.cpu()[alike].quantile(0.5, dim=0), fields)


def draw_plan(axes: Axes, plan: FloorPlan) -> None:
    """Draw the thin walls as lines, and the starts and goals as letters."""
    if plan.walls is not None:
        ends = np.asarray(plan.walls)
        axes.plot(ends[:, ::2].T, ends[:, 1::2].T, color="white", scalex=False, scaley=False)
    for (row, column), mark in plan.marks.items():
        axes.text(column - 0.48, row - 0.48, mark, **MARK)


def draw_value_map(axes: Axes, plan: FloorPlan, values: Float[Tensor, " state"], title: str) -> None:
    """Draw values as colour and, in a maze, an arrow to each cell's one best neighbour."""
    image = plan.image(values)
    axes.figure.colorbar(draw_image(axes, image.numpy(), title), ax=axes, shrink=0.7)
    if plan.moves is not None and max(image.shape) <= MOST_ARROWS:
        per_cell = image.flatten()
        best = best_moves(per_cell, plan.moves)
        best &= per_cell[plan.moves] != per_cell[:, None]  # a flat map implies nothing, even in a dead end
        if len(cells := ((best.sum(1) == 1) & ~per_cell.isnan()).nonzero()[:, 0]):
            down, right = np.array(MOVES)[best[cells].float().argmax(1).numpy()].T
            rows, columns = np.divmod(cells.numpy(), image.shape[1])
            axes.quiver(columns, rows, right, down, angles="xy", units="xy", scale_units="xy", pivot="middle", **ARROW)
    draw_plan(axes, plan)
