"""``Planner`` for one agent over a DHTM. Branches are taken one after another."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.rows import add_scaled, clear, copy, dot
from torchsr.dhtm.kernels import memory as dhtm
from torchsr.successor.kernels import head as linear
from torchsr.successor.planner import NEAR_ZERO

ONE = np.float32(1)
NO_ACTION: Any = np.int64(-1)  # numba would compile a routine anew for a literal


class Arrays(NamedTuple):
    rewards: np.ndarray
    endings: np.ndarray
    gamma: np.ndarray
    depth: np.ndarray
    planning: np.ndarray
    on_policy: np.ndarray
    vaguest: np.ndarray
    inverse_temperature: np.ndarray
    reward_rate: np.ndarray
    variables: int
    actions: int


class Scratch(NamedTuple):
    memory: dhtm.Scratch
    head: linear.Scratch
    state: np.ndarray
    """A branch's messages."""
    trial: np.ndarray
    """Those after one action from there."""
    expected: np.ndarray
    flat: np.ndarray
    """The same numbers, as one row."""
    generated: np.ndarray
    q: np.ndarray


def new_scratch(memory: dhtm.DHTM) -> Scratch:
    room, expected = dhtm.new_scratch(memory), np.zeros((memory.groups, memory.columns), dtype=np.float32)
    flat, q = expected.reshape(-1), np.zeros(memory.actions, dtype=np.float32)
    return Scratch(
        room, linear.new_scratch(memory), room.messages.copy(), room.messages.copy(), expected, flat, flat.copy(), q
    )


@routine
def policy(m: Arrays, k: int, q: np.ndarray, available: int, chances: np.ndarray) -> None:
    total, best = np.float32(0), np.float32(-np.inf)
    for action in range(len(q)):
        if available >> action & 1:
            total, best = total + q[action], max(best, q[action])
    scale, total = m.inverse_temperature[k] / max(abs(total), np.float32(NEAR_ZERO)), np.float32(0)
    for action in range(len(q)):
        chances[action] = math.exp(scale * (q[action] - best)) if available >> action & 1 else np.float32(0)
        total += chances[action]
    for action in range(len(q)):
        chances[action] /= total


@routine
def _step(m: Arrays, memory: dhtm.Arrays, head: linear.Arrays, k: int, room: Scratch, action: int) -> None:
    """Move the branch on by ``action``, or if that is -1 by the imagined policy."""
    actions = room.state[len(room.state) - m.actions :]
    for each in range(m.actions * (action < 0 and m.on_policy[k])):
        clear(actions)
        actions[each] = 1
        dhtm.imagine(memory, k, room.memory, room.state, room.trial, room.expected)
        room.q[each] = linear.worth(head, k, room.trial, m.rewards[k], room.head) / np.float32(m.variables)
    for each in range(m.actions):
        actions[each] = each == action if action >= 0 else 1 / m.actions
    if action < 0 and m.on_policy[k]:
        policy(m, k, room.q, -1, actions)
    dhtm.imagine(memory, k, room.memory, room.state, room.state, room.expected)


@inline
def _entropy(chances: np.ndarray) -> np.float32:
    entropy = np.float32(0)
    for chance in chances:
        if chance > 0:
            entropy -= chance * math.log(chance)
    return entropy


@routine
def _roll_out(
    m: Arrays, memory: dhtm.Arrays, head: linear.Arrays, k: int, room: Scratch, action: int, depth: int
) -> np.float32:
    """Set out from the present by ``action``. Leave ``generated`` and the last state; return the tail's weight."""
    dhtm.present(memory, k, room.state)
    clear(room.generated)
    weight = ONE
    for level in range(depth + 1):
        _step(m, memory, head, k, room, -1 if level else action)
        if level == depth or _entropy(room.flat) >= m.vaguest[k]:
            break
        add_scaled(room.generated, weight, room.flat)
        weight *= m.gamma[k] * max(ONE - dot(room.flat, m.endings[k]) / np.float32(m.variables), np.float32(0))
        dhtm.given_not(room.state[: len(room.memory.excited)], room.expected, m.endings[k])
    return weight


@routine
def plan(
    m: Arrays,
    memory: dhtm.Arrays,
    head: linear.Arrays,
    k: int,
    room: Scratch,
    choosing: bool,
    q: np.ndarray,
    future: np.ndarray,
) -> np.float32:
    """Fill in ``q`` and the present state's ``future``; return the worth of its generated part."""
    variables = np.float32(m.variables)
    linear.forget_worth(room.head)
    clear(q)
    for action in range(m.actions * choosing):
        weight = _roll_out(m, memory, head, k, room, action, m.depth[k] * m.planning[k])
        tail = weight * linear.worth(head, k, room.state, m.rewards[k], room.head)
        q[index(action)] = (dot(room.generated, m.rewards[k]) + tail) / variables
    weight = _roll_out(m, memory, head, k, room, NO_ACTION, m.depth[k] - 1)
    linear.apply(head, k, room.state, m.gamma[k] * weight, room.head)
    copy(future, room.head.features)
    add_scaled(future, m.gamma[k], room.generated)
    return m.gamma[k] * dot(room.generated, m.rewards[k]) / variables
