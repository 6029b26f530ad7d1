"""``SRTD`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.lanes import plus_one_hot, splat, store
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels.features import Features, act_on_states, learn_state_weights, move_row, split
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
        for j in range(0, sizes.width, LANES):
            store(m.features.successor, (k, move.next_state, j), plus_one_hot(splat(0), move.next_state, j))
    learn_state_weights(m.features, k, seen, move, backup, sizes)
    move_row(m.features, k, seen.state, move.next_state, backup.discount, m.sr_rate[k], sizes)
