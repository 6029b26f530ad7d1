"""``StateValueAgent`` for one agent, as factories that take a model's own ``value(m, k, state, sizes)``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.tabular.kernels.outcomes import add, total_weight
from torchsr.tabular.kernels.policy import decide

Value = Callable[[Any, int, int, Sizes], np.float32]


class Backup(NamedTuple):
    reward: np.float32
    discount: np.float32
    arrived: bool
    next_value: np.float32


def acting_by(value: Value) -> Callable[..., int]:
    """Return the model's ``act``. With the next states given, it leaves their values in ``scratch`` after Q."""

    @inline
    def expected(m: Any, k: int, state: int, pair: int, sizes: Sizes) -> np.float32:
        model, result = m.outcomes, np.float32(0)
        total = total_weight(model, k, pair, sizes)
        if total == 0:
            return value(m, k, state, sizes)
        for slot in range(sizes.slots):
            entry = (k, pair, slot)
            if model.weight[entry] > 0:
                ahead = model.next_state[entry]
                discount = np.float32(0) if model.terminated[entry] and ahead == state else m.gamma[k]
                result += model.weight[entry] * (model.reward[entry] + discount * value(m, k, ahead, sizes))
        return result / total

    @inline
    def act(m: Any, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> int:
        for action in range(sizes.actions):
            pair = seen.state * sizes.actions + action
            if sizes.slots:
                scratch[action] = expected(m, k, seen.state, pair, sizes)
            else:
                ahead = value(m, k, seen.ahead[action], sizes)
                scratch[sizes.actions + action] = ahead
                scratch[action] = m.move_reward[k, pair] + m.gamma[k] * ahead
        return decide(m.policy, k, scratch, seen.available, seen.time, sizes)

    return act


def splitting_by(value: Value) -> Callable[..., Backup]:
    """Return a function that remembers a move's outcome and gives its ``Backup``."""

    @inline
    def split(m: Any, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> Backup:
        reward, discount, arrived = move.reward, m.gamma[k], False
        if move.terminated:
            if move.next_state == seen.state:
                discount = np.float32(0)
            else:
                reward, arrived = np.float32(0), True
        pair = seen.state * sizes.actions + move.action
        if sizes.slots:
            add(m.outcomes, k, pair, reward, move.next_state, move.terminated, sizes)
            return Backup(reward, discount, arrived, value(m, k, move.next_state, sizes))
        m.move_reward[k, pair] = reward
        return Backup(reward, discount, arrived, scratch[sizes.actions + move.action])

    return split
