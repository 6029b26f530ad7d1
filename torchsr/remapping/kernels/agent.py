"""``ContextSR`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.rows import dot
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.target import afresh
from torchsr.remapping.contexts import EVEN_ODDS
from torchsr.remapping.kernels import contexts
from torchsr.tabular.kernels import rules
from torchsr.tabular.kernels.policy import Policy, decide

ZERO, ONE = np.float32(0), np.float32(1)


class Arrays(NamedTuple):
    gamma: np.ndarray
    policy: Policy
    contexts: contexts.Contexts
    diary: contexts.Diary
    successor: np.ndarray
    model: np.ndarray
    targets: np.ndarray
    amounts: np.ndarray
    sr_rate: np.ndarray
    model_rate: np.ndarray
    told: np.ndarray
    maps: int


@inline
def _map(m: Arrays, k: int, seen: Seen) -> int:
    return index(min(seen.context, m.maps - 1)) if m.told[k] else contexts.best(m.contexts, k)


@inline
def preferences(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray, found: np.ndarray) -> None:
    context, states = _map(m, k, seen), m.amounts.shape[2] // 2
    weights, first = scratch[sizes.actions : sizes.actions + sizes.width], context * states
    pays, held, costs, gains = m.contexts.pays[k, context], m.contexts.held_pays[k], m.amounts[k, 0], m.amounts[k, 1]
    if m.contexts.reward_rate[k] > 0:
        for state in parallel(states):
            stay = index(states + state)
            arriving = costs[state] + contexts.sigmoid(pays[state]) * (gains[state] - costs[state])
            weights[state] = arriving + max(
                costs[stay] + contexts.sigmoid(pays[stay]) * (gains[stay] - costs[stay]), ZERO
            )
    else:
        for state in parallel(states):
            stay, cost, gain = index(states + state), costs[state], gains[state]
            staying = gains[stay] * np.float32(pays[stay] + held[stay] > np.float32(EVEN_ODDS))
            weights[state] = (gain if pays[state] + held[state] > np.float32(EVEN_ODDS) else cost) + staying
    for action in parallel_rows(sizes.actions):
        pair, total, value = index(seen.state * sizes.actions + action), ZERO, ZERO
        for outcome in range(sizes.slots):
            chance = m.model[k, index(first * sizes.actions + pair), outcome]
            if chance > 0:
                total += chance
                value += chance * dot(m.successor[k, index(first + m.targets[k, pair, outcome])], weights)
        found[action] = value / total if total > 0 else dot(m.successor[k, index(first + seen.state)], weights)


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> int:
    preferences(m, k, seen, sizes, scratch, scratch)
    return decide(m.policy, k, scratch, seen.available, seen.time, sizes)


@inline
def _follow(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, online: np.bool_) -> None:
    k = index(afresh(k))  # or an A100 runs out of registers for the addresses of all these tables
    state, after, states = seen.state, move.next_state, m.amounts.shape[2] // 2
    pair, site, paid = (
        index(state * sizes.actions + move.action),
        index(after + states * (after == state)),
        bool(move.reward > 0),
    )
    outcome = 0
    while outcome < sizes.slots - 1 and m.targets[k, pair, outcome] != after and m.targets[k, pair, outcome] >= 0:
        outcome += 1
    m.targets[k, pair, outcome] = after
    contexts.weigh(m.contexts, k, pair, outcome, site, paid)
    context = _map(m, k, seen)
    if online:
        m.amounts[k, int(paid), site] = move.reward
        if m.contexts.reward_rate[k] > 0:
            contexts.learn_chance(m.contexts, k, context, site, paid)
        chances = m.model[k, index(context * states * sizes.actions + pair)]
        for other in range(sizes.slots):
            chances[other] += m.model_rate[k] * (np.float32(other == outcome) - chances[other])
        here, ahead = index(context * states + state), index(context * states + after)
        if move.terminated:
            rules.make_terminal(m.successor, k, ahead, after, sizes)
        discount = ZERO if move.terminated and after == state else m.gamma[k]
        rules.successor_td_update(m.successor, k, here, ahead, state, discount, m.sr_rate[k], sizes)
    if move.terminated or move.truncated:
        contexts.close(m.contexts, k, context, online)
        contexts.note(m.diary, k, seen.context, context, m.contexts.opened[k])


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    _follow(m, k, seen, move, sizes, np.bool_(True))


@inline
def watch(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    _follow(m, k, seen, move, sizes, np.bool_(False))
