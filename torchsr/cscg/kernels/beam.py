"""Passing messages through a noisy graph while following only the states that are not hopeless: a *beam*.

A state leads along its counted edges to any state, and by the pseudocount to the clones of the observed symbol.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel

WIDTH = 128  # states, beyond which the beam is narrowed
HOPELESS = 1e-9  # of the likeliest state's probability: a state below this is always dropped
PLAUSIBLE = 1e-3  # and one above this never is
LAG = 64  # the steps that are decoded again when the trail is full


class Graph(NamedTuple):
    """A *row* is an action and a state."""

    firsts: np.ndarray
    """[row + 1]: where its edges begin."""
    targets: np.ndarray
    probabilities: np.ndarray
    """Of the edges, with their pseudocounts left out."""
    jumps: np.ndarray
    """[row]: the probability that the pseudocount gives each state."""
    symbols: np.ndarray
    """[state]"""
    clones: np.ndarray
    """[symbol + 1]: where its states begin."""
    right: float
    wrong: float
    """The probabilities of seeing a state's own symbol, and of seeing any one other."""


class Beam(NamedTuple):
    states: np.ndarray
    weights: np.ndarray
    reached: np.ndarray
    """A list of the states that the next step reaches."""
    incoming: np.ndarray
    sources: np.ndarray
    """[state]: the weight with which it is reached, and from which place in the beam if only the best way counts."""


class Trail(NamedTuple):
    """The beams of the steps that are not yet decoded, end to end. It holds at least 2 × ``LAG`` of them."""

    states: np.ndarray
    before: np.ndarray
    """The entry from which each was reached, or -1."""


@inline
def _reach(b: Beam, count: int, state: int, weight: float, source: int, best: bool) -> int:
    if weight <= 0:
        return count
    if b.incoming[state] == 0:
        b.reached[count] = state
        count += 1
    if not best:
        b.incoming[state] += weight
    elif weight > b.incoming[state]:
        b.incoming[state] = weight
        b.sources[state] = source
    return count


@inline
def _spread(g: Graph, b: Beam, size: int, action: int, symbol: int, best: bool) -> int:
    """Return how many states are reached. An action of -1 begins an episode, which any state may do."""
    states = len(g.symbols)
    count = 0
    if action < 0 or size == 0:
        for state in range(states):
            count = _reach(b, count, state, 1 / states, 0 if size else -1, best)
        return count
    jump = 0.0
    jumper = 0
    for place in range(size):
        row = action * states + b.states[place]
        for edge in range(g.firsts[row], g.firsts[row + 1]):
            count = _reach(b, count, g.targets[edge], b.weights[place] * g.probabilities[edge], place, best)
        weight = b.weights[place] * g.jumps[row]
        if not best:
            jump += weight
        elif weight > jump:
            jump = weight
            jumper = place
    for state in range(g.clones[symbol], g.clones[symbol + 1]):
        count = _reach(b, count, state, jump, jumper, best)
    return count


@inline
def _least_kept(b: Beam, count: int, largest: float) -> float:
    least = HOPELESS * largest
    while count > WIDTH and least < PLAUSIBLE * largest / 2:
        kept = 0
        for place in range(count):
            kept += b.incoming[b.reached[place]] > least
        if kept <= WIDTH:
            break
        least *= 10
    return least


@inline
def _step(g: Graph, b: Beam, size: int, action: int, symbol: int, best: bool) -> tuple[int, float]:
    """Return the size of the next beam, whose first state is the likeliest, and the step's probability."""
    if symbol >= len(g.clones) - 1:
        return 0, 0.0
    count = _spread(g, b, size, action, symbol, best)
    total = 0.0
    largest = 0.0
    for place in range(count):
        state = b.reached[place]
        b.incoming[state] *= g.right if g.symbols[state] == symbol else g.wrong
        total += b.incoming[state]
        if b.incoming[state] > largest:
            largest = b.incoming[state]
            b.reached[place] = b.reached[0]
            b.reached[0] = state
    least = _least_kept(b, count, largest)
    size = 0
    for place in range(count):
        state = b.reached[place]
        if b.incoming[state] > least:
            b.states[size] = state
            b.weights[size] = b.incoming[state] / total
            size += 1
        b.incoming[state] = 0
    return size, total


@kernel
def forward(g: Graph, b: Beam, actions: np.ndarray, symbols: np.ndarray, probabilities: np.ndarray) -> None:
    """Write each step's probability. ``actions`` has the one that led to each step."""
    size = 0
    for step in range(len(symbols)):
        size, probabilities[step] = _step(g, b, size, actions[step], symbols[step], False)


@inline
def _trace_back(trail: Trail, entry: int, step: int, path: np.ndarray) -> None:
    while entry >= 0:
        path[step] = trail.states[entry]
        entry = trail.before[entry]
        step -= 1


@kernel
def decode(g: Graph, b: Beam, trail: Trail, actions: np.ndarray, symbols: np.ndarray, path: np.ndarray) -> None:
    """Write the likeliest states, and -1 for an impossible step."""
    step = 0
    size = 0
    first = -1
    used = 0
    while step < len(symbols):
        if used + len(g.symbols) > len(trail.states):
            _trace_back(trail, first, step - 1, path)
            step -= LAG
            b.states[0] = path[step - 1]
            b.weights[0] = 1
            size = 1
            first = -1
            used = 0
        size, _ = _step(g, b, size, actions[step], symbols[step], True)
        for place in range(size):
            trail.states[used + place] = b.states[place]
            trail.before[used + place] = -1 if first < 0 else first + b.sources[b.states[place]]
        if size:
            first = used
            used += size
        else:
            _trace_back(trail, first, step - 1, path)
            path[step] = -1
            first = -1
            used = 0
        step += 1
    _trace_back(trail, first, step - 1, path)
