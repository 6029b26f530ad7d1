"""``SRDyna`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.parallel import parallel_rows
from torchsr.core.kernels.random import trailing_zeros
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.features import Features, four_values, learn_weights, value
from torchsr.tabular.kernels.outcomes import Replay, draw, remember, samples, total_weight
from torchsr.tabular.kernels.policy import Policy, best_actions, decide
from torchsr.tabular.kernels.q_learning import note_actions
from torchsr.tabular.kernels.state_values import in_fours


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    offered: np.ndarray
    features: Features
    memory: Replay
    by_model: bool
    sr_rate: np.ndarray
    followed_by: np.ndarray
    waiting: np.ndarray
    waiting_pair: np.ndarray
    waiting_reward: np.ndarray


@inline
def _action_values(m: Arrays, k: int, state: int, sizes: Sizes, q: np.ndarray) -> None:
    first = state * sizes.actions
    grouped = in_fours(sizes)
    for a in range(0, grouped, 4):
        pair = first + a
        q[a], q[a + 1], q[a + 2], q[a + 3] = four_values(m, k, (pair, pair + 1, pair + 2, pair + 3), sizes)
    for action in parallel_rows(grouped, sizes.actions):
        q[action] = value(m, k, first + action, sizes)


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> int:
    _action_values(m, k, seen.state, sizes, scratch)
    return decide(m.policy, k, scratch, seen.available, seen.time, sizes)


@inline
def _learn_move(
    m: Arrays, k: int, pair: int, reward: np.float32, next_state: int, next_action: int, terminated: bool, sizes: Sizes
) -> None:
    next_pair = next_state * sizes.actions + next_action
    discount = np.float32(0) if terminated else m.gamma[k]
    m.followed_by[k, pair, remember(m.memory, k, pair, reward, next_state, terminated, sizes)] = next_action
    if m.by_model:
        outcomes, paid = m.memory.outcomes, np.float32(0)
        for slot in range(sizes.slots):
            paid += outcomes.weight[k, pair, slot] * outcomes.reward[k, pair, slot]
        m.features.weights[k, pair] = paid / total_weight(outcomes, k, pair, sizes)
    else:
        learn_weights(m.features, k, pair, reward, discount * value(m, k, next_pair, sizes), sizes)
    rules.successor_td_update(m.features.successor, k, pair, next_pair, pair, discount, m.sr_rate[k], sizes)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    note_actions(m, k, seen, move)
    pair, ended = seen.state * sizes.actions + move.action, move.terminated or move.truncated
    if m.waiting[k]:
        _learn_move(m, k, m.waiting_pair[k], m.waiting_reward[k], seen.state, move.action, False, sizes)
    if ended:
        _action_values(m, k, move.next_state, sizes, scratch)
        imagined = decide(m.policy, k, scratch, move.next_available, -(seen.time + 1), sizes)
        _learn_move(m, k, pair, move.reward, move.next_state, imagined, move.terminated, sizes)
    m.waiting[k], m.waiting_pair[k], m.waiting_reward[k] = not ended, pair, move.reward


@inline
def replay(m: Arrays, k: int, time: int, sizes: Sizes, scratch: np.ndarray) -> None:
    outcomes = m.memory.outcomes
    for order in range(samples(m.memory, k)):
        pair, slot = draw(m.memory, k, time, order, sizes)
        state = index(outcomes.next_state[k, pair, slot])
        _action_values(m, k, state, sizes, scratch)
        best = best_actions(scratch, m.offered[k, state], sizes)
        action = index(m.followed_by[k, pair, slot] if best & (best - 1) else trailing_zeros(best))
        discount = np.float32(0) if outcomes.terminated[k, pair, slot] else m.gamma[k]
        next_pair = state * sizes.actions + action
        rules.successor_td_update(m.features.successor, k, pair, next_pair, pair, discount, m.sr_rate[k], sizes)
