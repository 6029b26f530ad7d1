"""``Policy`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.random import Stream, choose, choose_bit, pair
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.target import guessed

LOWEST = np.float32(-np.inf)


class Policy(NamedTuple):
    softmax: bool
    epsilon: np.ndarray
    temperature: np.ndarray
    stream: Stream


@inline
def best_of(q: np.ndarray, first: int, available: int, sizes: Sizes) -> np.float32:
    """Return the highest of the available action values, which start at ``q[first]``."""
    best = LOWEST
    for action in range(sizes.actions):
        value = q[index(first + action)]
        value = value if available >> action & 1 else LOWEST
        best = value if value > best else best
    return best


@inline
def best_actions(q: np.ndarray, available: int, sizes: Sizes) -> int:
    """Return a bit for each available action of the highest value."""
    best, bits = best_of(q, 0, available, sizes), 0
    for action in range(sizes.actions):
        bits |= int(not q[action] < best) << action
    return bits & available


@inline
def decide(policy: Policy, k: int, q: np.ndarray, available: int, counter: int, sizes: Sizes) -> int:
    """Choose from the action values at the start of ``q``, which softmax overwrites."""
    explore, pick = pair(policy.stream, k, counter)
    if policy.softmax:
        best = best_of(q, 0, available, sizes)
        for action in range(sizes.actions):
            logit = (q[action] - best) / policy.temperature[k]
            q[action] = math.exp(logit) if available >> action & 1 else np.float32(0)
        return choose(q, sizes.actions, pick)
    if explore < policy.epsilon[k]:
        return choose_bit(available, pick, sizes)
    return guessed(choose_bit(best_actions(q, available, sizes), pick, sizes), sizes)
