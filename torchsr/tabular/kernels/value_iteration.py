"""``ValueIteration`` for one agent.

A sweep that changes nothing would change nothing again, so sweeps are skipped until a move alters some value. The
last number in ``scratch`` holds k + 1 while agent k is settled in that way; V is kept before it.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.parallel import parallel, team_sum
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import q_learning
from torchsr.tabular.kernels.outcomes import Outcomes, add
from torchsr.tabular.kernels.policy import Policy, best_of


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    offered: np.ndarray
    q: np.ndarray
    outcomes: Outcomes
    initial_value: np.ndarray
    sweeps: np.ndarray


act = q_learning.act


@inline
def _planned(m: Arrays, k: int, pair: int, sizes: Sizes, scratch: np.ndarray) -> np.float32:
    model, total, value = m.outcomes, np.float32(0), np.float32(0)
    for slot in range(sizes.slots):
        entry = (k, pair, slot)
        discount = np.float32(0) if model.terminated[entry] else m.gamma[k]
        total += model.weight[entry]
        value += model.weight[entry] * (
            model.reward[entry] + discount * scratch[index(sizes.actions + model.next_state[entry])]
        )
    return value / total if total > 0 else m.initial_value[k]


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    news = m.offered[k, seen.state] != seen.available or m.offered[k, move.next_state] != move.next_available
    q_learning.note_actions(m, k, seen, move)
    pair = seen.state * sizes.actions + move.action
    add(m.outcomes, k, pair, move.reward, move.next_state, move.terminated, sizes)
    if news or _planned(m, k, pair, sizes, scratch) != m.q[k, pair]:
        scratch[-1] = 0


@inline
def replay(m: Arrays, k: int, time: int, sizes: Sizes, scratch: np.ndarray) -> None:
    for _ in range(m.sweeps[k]):
        if scratch[-1] == k + 1:
            return
        for state in parallel(m.offered.shape[1]):
            scratch[sizes.actions + state] = best_of(m.q[k], state * sizes.actions, m.offered[k, state], sizes)
        changes = 0
        for pair in parallel(m.q.shape[1]):
            value = _planned(m, k, pair, sizes, scratch)
            changes += value != m.q[k, pair]
            m.q[k, pair] = value
        scratch[-1] = 0 if team_sum(changes) else k + 1
