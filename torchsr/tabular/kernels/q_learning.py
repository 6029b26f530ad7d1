"""``QLearning`` for one agent."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.rows import add_scaled, clear
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.policy import Policy, best_of, decide
from torchsr.tabular.kernels.traces import Traces, visit


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    offered: np.ndarray
    q: np.ndarray
    rate: np.ndarray
    lambda_traces: Traces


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
def _best_value(m: Any, k: int, state: int, sizes: Sizes) -> np.float32:
    return best_of(m.q[k], index(state) * sizes.actions, m.offered[k, index(state)], sizes)


@inline
def back_up(m: Any, k: int, pair: int, reward: np.float32, next_state: int, terminated: bool, sizes: Sizes) -> None:
    discount = np.float32(0) if terminated else m.gamma[k]
    rules.td_update(m.q, k, pair, reward, discount, _best_value(m, k, next_state, sizes), m.rate[k])


@inline
def _learn(m: Any, traces: Traces | None, k: int, seen: Seen, move: Move, sizes: Sizes) -> None:
    pair = seen.state * sizes.actions + move.action
    if traces is None:
        back_up(m, k, pair, move.reward, move.next_state, move.terminated, sizes)
    else:
        ahead = np.float32(0) if move.terminated else m.gamma[k] * _best_value(m, k, move.next_state, sizes)
        error, trace = move.reward + ahead - _best_value(m, k, seen.state, sizes), traces.trace[k]
        back_up(m, k, pair, move.reward, move.next_state, move.terminated, sizes)
        visit(traces, k, pair, m.gamma[k])
        own = m.q[k, pair]
        add_scaled(m.q[k], m.rate[k] * error, trace)
        m.q[k, pair] = own
        if move.terminated or move.truncated:
            clear(trace)


@inline
def learn(m: Any, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    note_actions(m, k, seen, move)
    _learn(m, m.lambda_traces, k, seen, move, sizes)
