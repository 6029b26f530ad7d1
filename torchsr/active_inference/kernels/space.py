"""Level 1's plan: the two terms of −G (eq. 11) at every node of the tree of policies, sixteen nodes at a time."""

import math

import numpy as np

from torchsr.active_inference.kernels.arrays import Belief
from torchsr.active_inference.kernels.elementary import p_log_p
from torchsr.active_inference.kernels.tables import Outcomes, SparseMaps
from torchsr.active_inference.kernels.tree import Tree
from torchsr.core.indexing import LANES
from torchsr.core.kernels.activations import EXPONENTS, exp
from torchsr.core.kernels.jit import index, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.vectors import (
    fma,
    largest,
    load,
    load_anywhere,
    maximum,
    splat,
    store,
    store_anywhere,
    total,
    where_above,
    where_equal,
)

LOWEST = EXPONENTS[np.float32][0]


@routine
def look_up(
    terms: np.ndarray, belief: Belief, goal: int, penalty: np.float32, log_sum: np.float32, known: Outcomes, own: int
) -> None:
    """Write the terms of a deterministic map.

    They begin as the floor's. Each clone then adds its weight to one symbol, which changes one term of Σ p ln p.
    """
    floor, here = splat(belief.floor[0]), belief.summary[1]
    floor_p_log_p = splat(known.real_states[own, 0]) * p_log_p(floor)
    for first in parallel_rows(0, known.state.shape[2], LANES):
        at = index(first)
        utility = floor * load(known.floor_preference, (own, goal, at))
        staying = floor * load(known.floor_states, (own, here, at))
        negentropy = fma(floor, load(known.floor_n_log_n, (own, at)), floor_p_log_p)
        for clone in range(belief.summary[0]):
            start, weight = belief.clones[clone], splat(belief.weights[clone])
            utility = fma(weight, load(known.preference, (own, goal, start, at)), utility)
            staying = staying + where_equal(load(known.state, (own, start, at)), splat(here), weight)
            symbol, chance = load(known.symbol, (own, start, at)), floor * load(known.floor_alike, (own, start, at))
            for earlier in range(clone):
                other = load(known.symbol, (own, belief.clones[earlier], at))
                chance = chance + where_equal(other, symbol, splat(belief.weights[earlier]))
            negentropy = negentropy + (p_log_p(chance + weight) - p_log_p(chance))
        store(terms, (0, at), fma(splat(-penalty), staying, utility) - splat(log_sum))
        store(terms, (1, at), splat(0) - negentropy)


@routine
def spread(
    states: np.ndarray, arrived: np.ndarray, chances: np.ndarray, tree: Tree, maps: SparseMaps, own: int
) -> None:
    """Predict the states at every node, in any map."""
    for state in parallel(len(states)):
        states[state, 0] = chances[state]
    for run in range(len(tree.runs) - 1):  # what a run writes past its end, the next one overwrites
        node = tree.runs[run]
        parent = tree.parents[node]
        for state in parallel_rows(len(states)):
            row = index(tree.moves[node] * len(states) + state)
            chance = splat(0)
            for edge in range(maps.first_arrival[own, row], maps.first_arrival[own, row + 1]):
                entry = own, index(edge)
                chance = fma(maps.arrival_chance[entry], load_anywhere(states, (maps.source[entry], parent)), chance)
            store(arrived, (state, 0), chance)
        for state in parallel_rows(len(states)):  # only now, since the parents' vector may reach into the run's
            store_anywhere(states, (state, node), load(arrived, (state, 0)))


@routine
def read_out(
    terms: np.ndarray, states: np.ndarray, preferences: np.ndarray, goal: int, here: int, maps: SparseMaps, own: int
) -> None:
    """Write the terms of the predicted states."""
    for first in parallel_rows(0, terms.shape[1] - LANES, LANES):
        at, information = index(first), splat(0)
        utility = splat(-maps.penalty[own, goal, here]) * load(states, (here, at))
        for state in range(len(states)):
            chance = load(states, (state, at))
            utility = fma(splat(preferences[state] - maps.log_sum[own, goal, here]), chance, utility)
            information = fma(splat(-maps.ambiguity[own, state]), chance, information)
        for symbol in range(maps.first_clone.shape[1] - 1):
            chance = splat(0)
            for clone in range(maps.first_clone[own, symbol], maps.first_clone[own, symbol + 1]):
                entry = own, index(clone)
                chance = fma(splat(maps.clone_chance[entry]), load(states, (maps.clone[entry], at)), chance)
            information = information - p_log_p(chance)
        store(terms, (0, at), utility)
        store(terms, (1, at), information)


@routine
def sum_along(sums: np.ndarray, terms: np.ndarray, tree: Tree) -> None:
    """Sum both terms from the root, whose sums stay 0. The leaves then hold the policies'."""
    for run in range(len(tree.runs) - 1):
        node = tree.runs[run]
        for term in range(2):
            earlier = load_anywhere(sums, (term, tree.parents[node]))
            store_anywhere(sums, (term, node), earlier + load_anywhere(terms, (term, node)))


@routine
def weigh(
    first_actions: np.ndarray, posterior: np.ndarray, sums: np.ndarray, precision: np.float32, felt: bool, tree: Tree
) -> tuple[np.float32, np.float32]:
    """Sum Q(π) = softmax(−γG) (eq. 3) by first action, up to a factor. Return the two terms' means under it."""
    leaves, share, best = tree.leaves[0], splat(np.float32(felt)), splat(-math.inf)
    for first in range(0, len(posterior), LANES):
        at, leaf = index(first), index(leaves + first)
        value = fma(share, load_anywhere(sums, (1, leaf)), load_anywhere(sums, (0, leaf)))
        value = fma(splat(precision), value, load(tree.padding, (at,)))
        store(posterior, (at,), value)
        best = maximum(best, value)
    best, mass, utility, information = splat(largest(best)), splat(0), splat(0), splat(0)
    for first in range(0, len(posterior), LANES):
        at, leaf = index(first), index(leaves + first)
        exponent = load(posterior, (at,)) - best
        weight = where_above(exponent, LOWEST, exp(exponent))
        store(posterior, (at,), weight)
        mass, utility = mass + weight, fma(weight, load_anywhere(sums, (0, leaf)), utility)
        information = fma(weight, load_anywhere(sums, (1, leaf)), information)
    for action in parallel_rows(len(tree.openings)):
        weight = splat(0)
        for first in range(0, len(posterior), LANES):
            weight = fma(load(tree.openings, (action, index(first))), load(posterior, (index(first),)), weight)
        first_actions[action] = total(weight)
    return total(utility) / total(mass), total(share * information) / total(mass)
