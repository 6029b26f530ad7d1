"""Level 1's belief: Bayes' rule, and the prediction after a move. ``own`` is the agent's place among the maps."""

import numpy as np

from torchsr.active_inference.agent import SPACE_FLOOR
from torchsr.active_inference.kernels.arrays import Belief
from torchsr.active_inference.kernels.tables import SparseMaps
from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.vectors import load, splat, store, total


@routine
def locate(belief: Belief, prior: np.ndarray, view: int, maps: SparseMaps, own: int) -> None:
    """Write the belief after seeing a view."""
    chances, real = belief.chances, splat(0)
    for first in range(0, len(chances), LANES):
        real = real + load(maps.real, (own, index(first)))
    count, mass = 0, np.float32(SPACE_FLOOR) * total(real)
    for entry in range(maps.first_clone[own, view], maps.first_clone[own, view + 1]):
        state = maps.clone[own, index(entry)]
        joint = maps.clone_chance[own, index(entry)] * prior[state]
        if joint > 0:
            belief.clones[index(count)], belief.weights[index(count)] = state, joint
            count, mass = count + 1, mass + joint
    scale = np.float32(1) / mass if mass > 0 else mass
    belief.floor[0] = floor = np.float32(SPACE_FLOOR) * scale
    for first in parallel_rows(0, len(chances), LANES):
        store(chances, (index(first),), splat(floor) * load(maps.real, (own, index(first))))
    likeliest = 0
    while likeliest + 1 < len(prior) and chances[index(likeliest)] < floor:
        likeliest += 1
    for clone in range(count):
        state = belief.clones[clone]
        belief.weights[clone] *= scale
        chances[state] += belief.weights[clone]
        if chances[state] > chances[index(likeliest)]:
            likeliest = index(state)
    belief.summary[0], belief.summary[1] = count, likeliest


@routine
def predict(prior: np.ndarray, belief: Belief, action: int, maps: SparseMaps, own: int) -> None:
    """Write what follows the belief under an action."""
    floor = belief.floor[0]
    for state in parallel(len(prior)):
        prior[state] = floor * maps.floor_next[own, action, state]
    for clone in range(belief.summary[0]):
        row = index(action * len(prior) + belief.clones[clone])
        for edge in range(maps.first_edge[own, row], maps.first_edge[own, row + 1]):
            prior[maps.target[own, index(edge)]] += belief.weights[clone] * maps.edge_chance[own, index(edge)]
