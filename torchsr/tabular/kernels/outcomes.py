"""``Outcomes`` and ``Replay`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels import random
from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.outcomes import REPLAY_COUNTERS


class Outcomes(NamedTuple):
    recency: np.ndarray
    weight: np.ndarray
    next_state: np.ndarray
    terminated: np.ndarray
    reward: np.ndarray


class Replay(NamedTuple):
    outcomes: Outcomes
    stream: random.Stream
    samples: np.ndarray
    visited: np.ndarray
    size: np.ndarray


@inline
def total_weight(m: Outcomes, k: int, pair: int, sizes: Sizes) -> np.float32:
    total = np.float32(0)
    for slot in range(sizes.slots):
        total += m.weight[k, pair, slot]
    return total


@inline
def add(m: Outcomes, k: int, pair: int, reward: np.float32, next_state: int, terminated: bool, sizes: Sizes) -> int:
    """Remember one sample; return the slot that took it."""
    chosen, lightest = 0, np.float32(np.inf)
    for slot in range(sizes.slots):
        same = m.next_state[k, pair, slot] == next_state and m.terminated[k, pair, slot] == terminated
        weight = np.float32(-1) if same else m.weight[k, pair, slot]
        if weight < lightest:
            chosen, lightest = slot, weight
        m.weight[k, pair, slot] *= m.recency[k]
    if lightest < 0:
        m.weight[k, pair, chosen] += np.float32(1)
        m.reward[k, pair, chosen] += (reward - m.reward[k, pair, chosen]) / m.weight[k, pair, chosen]
    else:
        m.weight[k, pair, chosen], m.reward[k, pair, chosen] = 1, reward
        m.next_state[k, pair, chosen], m.terminated[k, pair, chosen] = next_state, terminated
    return index(chosen)


@inline
def remember(m: Replay, k: int, pair: int, reward: np.float32, next_state: int, terminated: bool, sizes: Sizes) -> int:
    """``Replay.add``."""
    if total_weight(m.outcomes, k, pair, sizes) == 0:
        m.visited[k, m.size[k]] = pair
        m.size[k] += 1
    return add(m.outcomes, k, pair, reward, next_state, terminated, sizes)


@inline
def samples(m: Replay, k: int) -> int:
    """Return how many samples to replay now."""
    return m.samples[k] if m.size[k] else 0


@inline
def draw(m: Replay, k: int, time: int, order: int, sizes: Sizes) -> tuple[int, int]:
    """Return the pair and the slot of a step's sample number ``order``."""
    which_pair, which_outcome = random.pair(m.stream, k, time * REPLAY_COUNTERS + order)
    pair = index(m.visited[k, index(np.int32(which_pair * np.float32(m.size[k])))])
    return pair, random.choose(m.outcomes.weight[k, pair], sizes.slots, which_outcome)
