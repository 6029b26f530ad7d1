"""``SRMB`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.vectors import load, store
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.features import Features, act_on_states, learn_state_weights, split
from torchsr.tabular.kernels.outcomes import Outcomes, total_weight
from torchsr.tabular.kernels.policy import Policy
from torchsr.tabular.kernels.state_values import is_told
from torchsr.tabular.sr_mb import TINY


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    outcomes: Outcomes
    move_reward: np.ndarray
    features: Features
    policy_rate: np.ndarray
    habit: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


act = act_on_states


@inline
def _follow_row(m: Arrays, k: int, state: int, sizes: Sizes, residual: np.ndarray) -> None:
    """Bring M in line with a changed row of T."""
    successor = m.features.successor
    for j in parallel_rows(0, sizes.width, LANES):
        store(residual, (j,), rules.bellman_row(m, k, state, j, sizes) - load(successor, (k, state, j)))
    rules.rank_one_update(successor, k, state, residual, m.gamma[k], sizes)


@inline
def _open_moves(m: Arrays, k: int, seen: Seen, sizes: Sizes) -> None:
    state, branches, total = seen.state, max(sizes.slots, 1), np.float32(0)
    told = is_told(m, seen, sizes)
    for action in range(sizes.actions):
        pair = state * sizes.actions + action
        weight = max(total_weight(m.outcomes, k, pair, sizes), np.float32(1))
        for slot in range(branches):
            if told:
                chance = m.habit[k, state, action] if slot == 0 else np.float32(0)
                target = seen.ahead[action]
            else:
                chance = m.habit[k, state, action] * m.outcomes.weight[k, pair, slot] / weight
                target = m.outcomes.next_state[k, pair, slot]
            if target == state or not seen.available >> action & 1:
                chance = np.float32(0)
            m.targets[k, state, action * branches + slot], m.chances[k, state, action * branches + slot] = (
                target,
                chance,
            )
            total += chance
    for branch in parallel(sizes.actions * branches):
        m.chances[k, state, branch] = m.chances[k, state, branch] / total if total > TINY else np.float32(0)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    backup = split(m, k, seen, move, sizes, scratch)
    if backup.arrived:
        for branch in parallel(m.chances.shape[2]):
            m.chances[k, move.next_state, branch] = 0
        _follow_row(m, k, move.next_state, sizes, scratch)
    learn_state_weights(m.features, k, seen, move, backup, sizes)
    turn = seen.time % m.habit.shape[1]
    for j in parallel_rows(0, sizes.width, LANES):
        store(m.features.successor, (k, turn, j), rules.bellman_row(m, k, turn, j, sizes))
    for action in parallel(sizes.actions):
        habit = m.habit[k, seen.state, action]
        m.habit[k, seen.state, action] = habit + m.policy_rate[k] * (np.float32(action == move.action) - habit)
    _open_moves(m, k, seen, sizes)
    _follow_row(m, k, seen.state, sizes, scratch)
