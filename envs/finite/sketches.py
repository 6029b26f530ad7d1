"""A finite world as a frame of a film."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.sparse import coo_array, csgraph

from torchsr.core.sketch import FLOOR, OUTSIDE, WALL, Sketch, Thing, marked

if TYPE_CHECKING:
    from torchsr.envs.finite.world import FiniteEnv

MOST_LINKED = 64  # states of a graph that is drawn with its edges
Spots = Sequence[tuple[int, int]]
"""The row and column of each state, by the number that users know."""


def _edges(env: "FiniteEnv", rows: slice) -> np.ndarray:
    """Return [edge, 2], without the moves out of goals."""
    possible = (env.chance[rows] > 0) & ~env.goals[rows, None, None]
    tails = possible.nonzero()[:, 0] % len(env.cells)
    return torch.stack([tails, env.next_state[rows][possible].long()], 1).unique(dim=0).cpu().numpy()


def in_layers(env: "FiniteEnv") -> Spots:
    """Place a graph's states by their distance from its first start, which is at the bottom. A large one is a grid."""
    states = len(env.cells)
    if states > MOST_LINKED:
        return [divmod(state, math.ceil(math.sqrt(states))) for state in range(states)]
    edges = _edges(env, slice(0, states))
    graph = coo_array((np.ones(len(edges)), edges.T.astype(np.int32)), (states, states))
    steps = csgraph.dijkstra(graph, indices=env.starts[0].cpu().numpy(), unweighted=True, min_only=True)
    layer = np.unique(steps, return_inverse=True)[1]
    sizes = np.bincount(layer)
    across = [2 * int((layer[:state] == layer[state]).sum()) for state in range(states)] + (sizes.max() - sizes[layer])
    return list(zip((2 * (layer.max() - layer)).tolist(), across.tolist(), strict=True))


def _rewards(env: "FiniteEnv", agent: int, spots: Spots) -> list[Thing]:
    """Show what each place pays on average just now."""
    worth, elements = env.worth[env.layout_rows(agent)], env.elements
    if elements is not None:
        left = (elements.worth(env.layouts()) * ~elements.eaten)[agent]
        worth = torch.where(elements.site_at > 0, left[elements.site_at], worth)
    paying = zip((spots[cell] for cell in env.cells[worth != 0].tolist()), worth[worth != 0].tolist(), strict=True)
    return [
        Thing("reward" if pay > 0 else "danger", row, column, 0.8, f"{pay:.2g}" if abs(pay) < 10 else f"{pay:.0f}")
        for (row, column), pay in paying
    ]


def sketch_of(env: "FiniteEnv", agent: int, spots: Spots, shape: tuple[int, int] | None = None) -> Sketch:
    """With a ``shape`` the world is a maze. Without one it is a graph, whose edges are drawn."""
    rows, sights, cells = env.layout_rows(agent), env.sights, env.cells.tolist()
    cue, look = np.divmod(env.state_numbers()[env.observed[rows]].cpu().numpy(), sights.size)
    at, place = np.array(spots)[cells], int(env.place[agent])
    ground = torch.full(shape or tuple(at.max(0) + 1), WALL if shape else OUTSIDE)
    colours = env.floor_colours(torch.from_numpy(look)) if sights.numbering is None else torch.tensor(FLOOR)
    ground[tuple(torch.from_numpy(at).T)] = torch.where(env.walls[rows].cpu(), WALL, colours)
    things = marked({spots[cell]: mark for cell, mark in env.marks(agent).items()}) + _rewards(env, agent, spots)
    links = [] if shape or len(cells) > MOST_LINKED else at[_edges(env, rows)].reshape(-1, 4).tolist()
    note = f"cue: {sights.cues[cue[place] - 1]}" if cue[place] else ""
    states = torch.full_like(ground, -1).index_put(tuple(torch.from_numpy(at).T), env.observed[rows].cpu().long())
    return Sketch(ground, spots[cells[place]], things=things, links=links, note=note, agent_size=0.6, states=states)
