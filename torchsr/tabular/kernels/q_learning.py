"""``QLearning`` for one agent."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.policy import Policy, best_of, decide


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    offered: np.ndarray
    q: np.ndarray
    rate: np.ndarray


@inline
def act(m: Any, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> int:
    for action in range(sizes.actions):
        scratch[action] = m.q[k, seen.state * sizes.actions + action]
    return decide(m.policy, k, scratch, seen.available, seen.time, sizes)


@inline
def note_actions(m: Any, k: int, seen: Seen, move: Move) -> None:
    m.offered[k, seen.state] = seen.available
    m.offered[k, move.next_state] = move.next_available


@inline
def back_up(m: Any, k: int, pair: int, reward: np.float32, next_state: int, terminated: bool, sizes: Sizes) -> None:
    state = index(next_state)
    best = best_of(m.q[k], state * sizes.actions, m.offered[k, state], sizes)
    discount = np.float32(0) if terminated else m.gamma[k]
    rules.td_update(m.q, k, pair, reward, discount, best, m.rate[k])


@inline
def learn(m: Any, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    note_actions(m, k, seen, move)
    back_up(m, k, seen.state * sizes.actions + move.action, move.reward, move.next_state, move.terminated, sizes)
