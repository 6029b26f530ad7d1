"""``Lookahead`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.outcomes import Outcomes
from torchsr.tabular.kernels.policy import Policy
from torchsr.tabular.kernels.state_values import Four, acting_by, splitting_by


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    outcomes: Outcomes
    move_reward: np.ndarray
    v: np.ndarray
    rate: np.ndarray


@inline
def _value(m: Arrays, k: int, state: int, sizes: Sizes) -> np.float32:
    return m.v[k, index(state)]


@inline
def _four_values(m: Arrays, k: int, states: Four[int], sizes: Sizes) -> Four[np.float32]:
    v = m.v[k]
    return v[index(states[0])], v[index(states[1])], v[index(states[2])], v[index(states[3])]


act, _split = acting_by(_value, _four_values), splitting_by(_value)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    backup = _split(m, k, seen, move, sizes, scratch)
    if backup.arrived:
        rules.delta_rule(m.v, k, move.next_state, move.reward, m.rate[k])
    rules.td_update(m.v, k, seen.state, backup.reward, backup.discount, backup.next_value, m.rate[k])
