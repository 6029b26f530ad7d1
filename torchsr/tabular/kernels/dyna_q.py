"""``DynaQ`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels import q_learning
from torchsr.tabular.kernels.outcomes import Replay, draw, remember, samples
from torchsr.tabular.kernels.policy import Policy
from torchsr.tabular.kernels.traces import Traces


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    offered: np.ndarray
    q: np.ndarray
    rate: np.ndarray
    lambda_traces: Traces
    memory: Replay


act = q_learning.act


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    q_learning.learn(m, k, seen, move, sizes, scratch)
    pair = seen.state * sizes.actions + move.action
    remember(m.memory, k, pair, move.reward, move.next_state, move.terminated, sizes)


@inline
def replay(m: Arrays, k: int, time: int, sizes: Sizes, scratch: np.ndarray) -> None:
    outcomes = m.memory.outcomes
    for order in range(samples(m.memory, k)):
        pair, slot = draw(m.memory, k, time, order, sizes)
        entry = (k, pair, slot)
        q_learning.back_up(
            m, k, pair, outcomes.reward[entry], outcomes.next_state[entry], outcomes.terminated[entry], sizes
        )
