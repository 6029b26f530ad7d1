"""``SRTD`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.features import Features, act_on_states, learn_state_weights, split
from torchsr.tabular.kernels.outcomes import Outcomes
from torchsr.tabular.kernels.policy import Policy


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    outcomes: Outcomes
    move_reward: np.ndarray
    features: Features
    sr_rate: np.ndarray


act = act_on_states


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    backup = split(m, k, seen, move, sizes, scratch)
    if backup.arrived:
        rules.make_terminal(m.features.successor, k, move.next_state, move.next_state, sizes)
    learn_state_weights(m.features, k, seen, move, backup, sizes)
    state = seen.state
    rules.successor_td_update(
        m.features.successor, k, state, move.next_state, state, backup.discount, m.sr_rate[k], sizes
    )
