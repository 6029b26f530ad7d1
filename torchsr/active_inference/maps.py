"""Learning the two maps from guided walks: space first, and then the task from what the spatial map makes of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.active_inference.conversion import entered
from torchsr.core.graph import Graph
from torchsr.core.guide import Guide, Tour
from torchsr.cscg.model import CSCG
from torchsr.cscg.search import search
from torchsr.cscg.walk import Walk

PSEUDOCOUNT = 1e-10
ROUNDS, ITERATIONS = 5, 25
SAME_EVIDENCE = 1e-3  # nats
TASK_ITERATIONS, TASK_TOLERANCE = 1000, 1e-7


class Recipe(NamedTuple):
    """The settings that a spatial map depends on."""

    clones: int
    states: int
    steps: int
    tries: int
    seed: int
    number: int
    """The map's place in the pool."""
    device: torch.device = torch.device("cpu")
    """Where its EM runs."""


class SpatialMap(NamedTuple):
    model: CSCG
    graph: Graph
    exact: bool
    """Its path through the tour costs no bits."""
    tries: int
    """Up to the one that was kept."""
    bits: Float[Tensor, " iteration"]
    """Per step, through the EM of the chosen try."""


class Maps(NamedTuple):
    space: SpatialMap
    goals: Int[Tensor, " well"]
    """The node of ``space.graph`` at each well, in the agent's own order."""
    distances: Float[Tensor, "node well"]
    task: CSCG
    task_graph: Graph
    task_bits: Float[Tensor, " iteration"]
    rewarded_moves: Float[Tensor, "well next"]


@functools.lru_cache(maxsize=128)
def learn_space(tour: Callable[[np.random.Generator], Tour], views: int, actions: int, recipe: Recipe) -> SpatialMap:
    """Try again from new random counts until two maps are exact, and keep the one of highest evidence.

    Now and then an exact map has a few states too many, which lowers its evidence.
    """
    seen = tour(np.random.default_rng([recipe.seed, recipe.number, 0]))
    walk, best = Walk(seen.observations, seen.actions)[: recipe.steps], None
    exact = 0
    for attempt in range(recipe.tries):
        restart = {"seed": recipe.seed, "first": recipe.number << 20 | attempt, "threads": 1}
        model = CSCG(views, actions, recipe.clones, pseudocount=PSEUDOCOUNT, backend="auto", **restart)
        found = search(model.to(recipe.device), walk, ROUNDS, iterations=ITERATIONS)
        if best is None or found.evidence > best[1].evidence + SAME_EVIDENCE:
            best = model.cpu(), found, attempt + 1
        exact += int(found.exact)
        if exact == 2:
            break
    assert best is not None
    model, found, tries = best
    graph = entered(model.graph(), recipe.states)
    model.keep(torch.isin(torch.arange(model.alive.numel()), graph.states).view_as(model.alive))
    return SpatialMap(model, graph, bool(found.exact), tries, found.bits[0])


def task_symbol(well: Tensor, rewarded: Tensor, cue: Tensor, cues: int) -> Tensor:
    return (2 * well + rewarded) * cues + cue


def task_walk(space: SpatialMap, goals: Int[Tensor, " well"], guide: Guide, lessons: Tour) -> Walk:
    """Return the visits that the spatial map recognises. A visit's action is the next well."""
    observations = torch.from_numpy(lessons.observations)
    states = space.model.decode(Walk(observations % guide.views, lessons.actions))[0]
    at_goal = states[:, None] == space.graph.states[goals]
    visits = at_goal.any(1) | (torch.arange(len(states)) == 0)  # lessons begin at a well, whatever the map believes
    well, rewarded = at_goal[visits].byte().argmax(1), torch.from_numpy(lessons.rewards)[visits] > 0
    return Walk(task_symbol(well, rewarded, observations[visits] // guide.views, guide.cues), well.roll(-1))


@functools.lru_cache(maxsize=128)
def learn_maps(
    guide: Guide, actions: int, recipe: Recipe, clones: int, states: int, visits: int, accuracy: float
) -> Maps:
    space = learn_space(guide.tour, guide.views, actions, recipe)
    traffic = space.graph.counts.sum((0, 1)) * (space.graph.symbols == guide.well_view)
    goals = traffic.argsort(descending=True, stable=True)[torch.arange(guide.wells) % len(traffic)].sort().values
    lessons = guide.lessons(np.random.default_rng([recipe.seed, recipe.number, 1]), visits, accuracy)
    walk = task_walk(space, goals, guide, lessons)
    restart = {"seed": recipe.seed, "first": ~recipe.number, "threads": 1}
    task = CSCG(2 * guide.wells * guide.cues, guide.wells, clones, pseudocount=PSEUDOCOUNT, backend="auto", **restart)
    bits = task.em(walk, TASK_ITERATIONS, TASK_TOLERANCE)[0]
    task.viterbi_train(walk)
    well, rewarded = walk.symbols // guide.cues // 2, walk.symbols // guide.cues % 2
    moves = torch.zeros(guide.wells, guide.wells).index_put_(
        (well[:-1], well[1:]), rewarded[1:].float(), accumulate=True
    )
    return Maps(space, goals, space.graph.distances()[:, goals], task, entered(task.graph(), states), bits, moves)
