"""``StateValueAgent`` for one agent, as factories that take a model's own ``value(m, k, state, sizes)``."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import parallel_rows, team_size
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.team import GROUP
from torchsr.tabular.kernels.outcomes import add, total_weight
from torchsr.tabular.kernels.policy import decide

T = TypeVar("T")
Four = tuple[T, T, T, T]
Value = Callable[[Any, int, int, Sizes], np.float32]
FourValues = Callable[[Any, int, Four[int], Sizes], Four[np.float32]]


class Backup(NamedTuple):
    reward: np.float32
    discount: np.float32
    arrived: bool
    next_value: np.float32


@inline
def in_fours(sizes: Sizes) -> int:
    """Return how many actions are valued four at a time. A team of several groups gives each action to one of them."""
    return 0 if team_size() > GROUP else sizes.actions // 4 * 4


@inline
def is_told(m: Any, seen: Seen, sizes: Sizes) -> bool:
    """Return whether the agent goes by where the world says that its actions lead."""
    return not sizes.slots or bool(m.move_reward.shape[1] > 0 and seen.ahead[0] >= 0)


def acting_by(value: Value, four_values: FourValues) -> Callable[..., int]:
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
        first = seen.state * sizes.actions
        if not is_told(m, seen, sizes):
            for action in parallel_rows(sizes.actions):
                scratch[action] = expected(m, k, seen.state, first + action, sizes)
            return decide(m.policy, k, scratch, seen.available, seen.time, sizes)
        gamma, ahead, grouped = m.gamma[k], seen.ahead, in_fours(sizes)
        for a in range(0, grouped, 4):
            values = four_values(m, k, (ahead[a], ahead[a + 1], ahead[a + 2], ahead[a + 3]), sizes)
            rewards = (
                m.move_reward[k, first + a],
                m.move_reward[k, first + a + 1],
                m.move_reward[k, first + a + 2],
                m.move_reward[k, first + a + 3],
            )
            for i in range(4):
                scratch[sizes.actions + a + i] = values[i]
                scratch[a + i] = rewards[i] + gamma * values[i]
        for action in parallel_rows(grouped, sizes.actions):
            scratch[sizes.actions + action] = following = value(m, k, ahead[action], sizes)
            scratch[action] = m.move_reward[k, first + action] + gamma * following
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
        if not is_told(m, seen, sizes):
            return Backup(reward, discount, arrived, value(m, k, move.next_state, sizes))
        m.move_reward[k, pair] = reward
        return Backup(reward, discount, arrived, scratch[sizes.actions + move.action])

    return split
