"""Pictures in one call. Each function draws into the matplotlib axes that it is given, or new ones, and returns them.

``which`` chooses one agent of the population. Without it, a map is the median or mean over the first agents, up to
256, that live in a world like agent 0's.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchsr.analysis.grids import sr_eigenvectors
from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.geometry import FloorPlan
from torchsr.core.graph import Graph
from torchsr.core.population import subset
from torchsr.core.roles import Agent
from torchsr.cscg.factorial import FactorialCSCG
from torchsr.cscg.model import CSCG
from torchsr.trainers.figures.canvas import add_colour_bar, draw_image
from torchsr.trainers.figures.graphs import draw_graph
from torchsr.trainers.figures.maps import FIELDS, draw_plan, draw_value_map, plan_of, sample_of
from torchsr.trainers.figures.palette import COLOURS, PALETTE
from torchsr.trainers.fit.graph.result import GraphFit
from torchsr.trainers.train.rollout import Rollout

__all__ = ["eigenvectors", "graph", "path", "sr_fields", "value_map"]

JITTER = 0.12  # of a cell, so that a path's passes over the same cells can be told apart


def _panels(axes: Any, count: int) -> np.ndarray:
    if axes is None:
        rows, columns, side = -(-count // 4), min(count, 4), 4.5 if count == 1 else 2.4
        pyplot = import_module("matplotlib.pyplot")  # only now, since it chooses a screen
        axes = pyplot.subplots(rows, columns, figsize=(columns * side, rows * side), layout="constrained")[1]
        for spare in np.ravel(axes)[count:]:
            spare.set_axis_off()
    if np.size(axes) < count:
        raise UserError(f"there are {np.size(axes)} axes for {count} pictures.")
    return np.ravel(axes)[:count]


def _index(which: int | None, agents: int) -> int:
    if which is not None and which not in range(agents):
        raise UserError(f"which = {which!r}, but the agents are 0 to {agents - 1}.")
    return int(which or 0)


@torch.no_grad()
def _read_out(env: Env, agent: Agent, which: int | None, what: str) -> tuple[Tensor, FloorPlan]:
    """Return the values or the successors of the chosen agents, and where their states lie."""
    if not (isinstance(env, Env) and isinstance(agent, Agent)):
        raise UserError("expected a world and then its agents. A run has them as run.env and run.agent.")
    index = _index(which, len(env.schedule.time))
    sample, alike = sample_of(env, agent) if which is None else (subset(agent, slice(index, index + 1)), slice(None))
    if (found := sample.values() if what == "values" else sample.successors()) is None:
        raise UserError(f"the model {type(agent).__name__} has no {what}.")
    return found.cpu()[alike], plan_of(env, agent, found.shape[1], index)


def value_map(env: Env, agent: Agent, ax: Axes | None = None, *, which: int | None = None) -> Axes:
    """Draw the value of each state and, in a maze, an arrow to each cell's best neighbour."""
    values, plan = _read_out(env, agent, which, "values")
    panel: Axes = _panels(ax, 1)[0]
    draw_value_map(panel, plan, values.quantile(0.5, dim=0), "value")
    return panel


def sr_fields(
    env: Env, agent: Agent, ax: Any = None, *, states: int | Sequence[int] | None = None, which: int | None = None
) -> np.ndarray:
    """Draw place fields: for each of some states, how strongly it is predicted from each other one.

    A field is a column of the successor matrix. In a maze, ``states`` are numbered ``row * width + column``. By
    default they are spread over the world, one for each of the axes.
    """
    successors, plan = _read_out(env, agent, which, "successor representation")
    shown, numbers = plan.states[plan.states >= 0].unique().tolist(), env.state_numbers().tolist()
    known = {numbers[state]: state for state in shown}
    if states is None:
        spread = np.linspace(0, len(shown), (FIELDS if ax is None else np.size(ax)) + 2)[1:-1]
        states = [numbers[shown[place]] for place in np.unique(spread.astype(int))]
    wanted = np.ravel(states).tolist()
    for number in set(wanted) - known.keys():
        raise UserError(f"state {number} is a wall, or outside this world.")
    panels = _panels(ax, len(wanted))
    for panel, number in zip(panels, wanted, strict=True):
        field = plan.image(successors[:, :, known[number]].mean(0)).numpy()
        add_colour_bar(draw_image(panel, field, f"state {number}"))
    return panels


def eigenvectors(
    env: Env, agent: Agent, ax: Any = None, *, count: int | None = None, which: int | None = None
) -> np.ndarray:
    """Draw the leading eigenvectors of the successor matrix's symmetric part, one for each of the axes by default."""
    successors, plan = _read_out(env, agent, which, "successor representation")
    shown = plan.states[plan.states >= 0].unique()
    count = min(FIELDS if ax is None else np.size(ax), len(shown)) if count is None else count
    if count not in range(1, len(shown) + 1):
        raise UserError(f"count = {count!r}, but there are {len(shown)} eigenvectors.")
    vectors = torch.zeros(count, successors.shape[1], dtype=torch.float64)
    vectors[:, shown] = torch.tensor(
        sr_eigenvectors(successors.mean(0)[shown][:, shown].double().numpy(), count).copy()
    )
    vectors *= vectors.gather(1, vectors.abs().argmax(1, keepdim=True)).sign()  # its peak is bright
    panels = _panels(ax, count)
    for number, (panel, image) in enumerate(zip(panels, plan.image(vectors).numpy(), strict=True)):
        reach = np.nanmax(np.abs(image))  # zero has the same colour in all, and a constant vector looks constant
        aspect: Any = "equal" if len(image) > 1 else "auto"
        add_colour_bar(panel.imshow(image, cmap=COLOURS, vmin=-reach, vmax=reach, aspect=aspect))
        panel.set(title=f"eigenvector {number}", xticks=[], yticks=[])
    return panels


def _graph_of(model: Any, which: int) -> Graph:
    if isinstance(model, GraphFit):
        return model.graph()
    for part in model.modules() if isinstance(model, torch.nn.Module) else ():
        if isinstance(part, CSCG | FactorialCSCG):
            return part.graph(_index(which, len(next(iter(part.state_dict().values())))))
    if isinstance(model, Graph):
        return model
    raise UserError(
        f"{type(model).__name__} holds no clone graph. Give a CSCG, a fit of a graph, or a cscg memory or agent."
    )


def graph(model: Any, ax: Axes | None = None, *, which: int = 0, labels: Sequence[str] = ()) -> Axes:
    """Draw the clone graph of a ``CSCG``, a ``GraphFit``, or a memory or agent that holds one, coloured by symbol.

    ``labels`` names the symbols in the legend.
    """
    found, panel = _graph_of(model, which), _panels(ax, 1)[0]
    if not len(found.states):
        raise UserError("the graph has no states yet. Fit it first.")
    symbols = [str(symbol) for symbol in range(int(found.symbols.max()) + 1)]
    names = list(labels) or (model.labels.observations if isinstance(model, GraphFit) else symbols)
    draw_graph(panel, Graph(*(part.cpu() for part in found)), f"{len(found.states)} states", names)
    return panel


def path(env: Env, steps: Rollout, ax: Axes | None = None, *, which: int = 0, episode: int | None = None) -> Axes:
    """Draw where one agent went in a rollout, with a line for each episode, over its world as that now stands.

    ``episode`` chooses one of those that finished: 0 is the first, and -1 the last. In an arena the path is the
    one that the agent observed, noise and all.
    """
    if steps.moved is None or steps.observation is None or steps.next_observation is None:
        raise UserError("this rollout has no record. Make it with record=True.")
    which, plan, arena = _index(which, len(steps.moved)), env.floor_plan(which), env.spaces.arena
    if not arena and (plan is None or env.spaces.hides_place):
        cause = "its states look alike" if plan else "it has no floor plan"
        raise UserError(f"a path cannot be drawn in {type(env).__name__}, because {cause}.")
    assert steps.terminated is not None and steps.truncated is not None
    moved = steps.moved[which].cpu()
    seen, after, ended = (
        part[which].cpu()[moved]
        for part in (steps.observation, steps.next_observation, steps.terminated | steps.truncated)
    )
    spans = [span for span in torch.arange(len(seen)).tensor_split(ended.nonzero()[:, 0] + 1) if len(span)]
    if episode is not None:
        if episode not in range(-(finished := int(ended.sum())), finished):
            raise UserError(f"episode = {episode}, but agent {which} finished {finished} in this rollout.")
        spans = [spans[:finished][episode]]
    panel: Axes = _panels(ax, 1)[0]
    lines = [torch.cat([seen[span], after[span[-1:]]]).numpy() for span in spans]
    if arena:
        walls = arena.walls(replace(env._population, size=1, first=which))[0].numpy()
        panel.plot(walls[:, ::2].T, walls[:, 1::2].T, color="black")
        panel.set(xlim=(0, arena.size[0]), ylim=(0, arena.size[1]), aspect="equal")
    elif plan:
        panel.imshow(plan.states.numpy() >= 0, cmap="gray", vmin=-2, vmax=1)
        draw_plan(panel, plan)
        panel.set(xticks=[], yticks=[])
        numbers, shake = env.state_numbers().cpu(), np.random.default_rng(0)
        cell_of = np.arange(int(numbers.max()) + 1)
        cell_of[numbers] = np.where((cells := plan.cells(len(numbers))) >= 0, cells, numbers)
        lines = [np.stack(np.divmod(cell_of[line], plan.states.shape[1])[::-1], 1) for line in lines]
        lines = [line + shake.uniform(-JITTER, JITTER, line.shape) for line in lines]
    for line, colour in zip(lines, itertools.cycle(PALETTE)):
        panel.plot(*line.T, color=colour, linewidth=1.2, alpha=0.8, marker="o", markevery=[0], markersize=4)
    return panel
