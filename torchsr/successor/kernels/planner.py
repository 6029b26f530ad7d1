"""``Planner`` for one agent. Its branches move together, so that each level reads the memory's weights once."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline_early, routine
from torchsr.core.kernels.memory import Branches
from torchsr.core.kernels.parts import module_of
from torchsr.core.kernels.rows import add_scaled, clear, dot
from torchsr.core.spaces import Spaces

ONE = np.float32(1)
# The rows of states: the present, the branch of its TD target, a branch for each action, and a trial for each action.
PRESENT, TARGET, ACTIONS = 0, 1, 2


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
    value_floor: np.ndarray
    least_scale: np.ndarray
    variables: int
    ending_variables: int
    sees_outcome: bool
    actions: int
    hold: int


class Scratch(NamedTuple):
    branches: Branches
    flat: np.ndarray
    """The branches' ``expected``, with all symbols on one axis."""
    generated: np.ndarray
    weight: np.ndarray
    """Of each row's next level, or of its tail."""
    worths: np.ndarray
    features: np.ndarray
    """The head's answers for the first two rows."""
    rows: np.ndarray
    """0, 1, 2 and so on."""
    going: np.ndarray
    sources: np.ndarray
    """Room for two lists of rows."""


def row_count(spaces: Spaces) -> int:
    return ACTIONS + 2 * spaces.actions


def new_scratch(spaces: Spaces, state_size: int) -> Scratch:
    rows, symbols = np.arange(row_count(spaces)), spaces.variables * spaces.states
    states, actions, flat, generated = (
        np.zeros((len(rows), width), np.float32) for width in (state_size, spaces.actions, symbols, symbols)
    )
    actions[ACTIONS + spaces.actions :] = np.eye(spaces.actions)  # the trials' never change
    branches = Branches(states, actions, flat.reshape(len(rows), spaces.variables, -1))
    weight, worths = (np.zeros(len(rows), np.float32) for _ in range(2))
    return Scratch(branches, flat, generated, weight, worths, flat[:ACTIONS].copy(), rows, rows.copy(), rows.copy())


@routine
def policy(m: Arrays, k: int, q: np.ndarray, available: int, chances: np.ndarray) -> None:
    total, best = np.float32(0), np.float32(-np.inf)
    for action in range(len(q)):
        if available >> action & 1:
            total, best = total + q[action], max(best, q[action])
    scale, total = m.inverse_temperature[k] / max(abs(total), m.least_scale[k]), np.float32(0)
    for action in range(len(q)):
        chances[action] = math.exp(scale * (q[action] - best)) if available >> action & 1 else np.float32(0)
        total += chances[action]
    for action in range(len(q)):
        chances[action] /= total


@routine
def _too_vague(chances: np.ndarray, vaguest: np.float32, variables: int) -> bool:
    if vaguest > variables * math.log(len(chances) / variables):  # no prediction is
        return False
    entropy = np.float32(0)
    for symbol in range(len(chances)):
        if chances[symbol] > 0:
            entropy -= chances[symbol] * math.log(chances[symbol])
    return bool(entropy >= vaguest)


@routine
def _gather(m: Arrays, k: int, room: Scratch, row: int, level: int) -> bool:
    """Add a row's prediction to what it has generated, unless its rollout is over; return whether it goes on."""
    depth = m.depth[k] - 1 if row == TARGET else max(m.depth[k], m.hold - 1) * m.planning[k]
    expected = room.flat[row]
    if level == depth or _too_vague(expected, m.vaguest[k], m.variables):
        return False
    add_scaled(room.generated[row], room.weight[row], expected)
    ends = dot(expected, m.endings[k]) / np.float32(m.ending_variables)
    room.weight[row] *= m.gamma[k] * max(ONE - ends, np.float32(0))
    return True


@routine
def _begin(room: Scratch, count: int) -> None:
    for number in range(count):
        room.going[number], room.weight[TARGET + number] = TARGET + number, 1
        clear(room.generated[TARGET + number])
    actions = room.branches.actions
    for row in range(actions.shape[1]):
        for action in range(actions.shape[1]):
            actions[ACTIONS + row, action] = row == action


@inline_early
def roll_out(m: Arrays, memory: Any, head: Any, k: int, room: Any, count: int) -> None:
    """Take so many branches from the present to their last states."""
    own, branches = room.planner, room.planner.branches
    trials, level = own.rows[ACTIONS + m.actions :], 0
    _begin(own, count)
    while count:
        for number in range(count if level else 1):  # those whose action is imagined
            row = own.going[number]
            if row != TARGET and level < m.hold:
                continue
            if m.on_policy[k]:
                for each in range(m.actions):
                    own.sources[each] = row if level else PRESENT
                module_of(memory).imagine(memory, k, room.memory, branches, own.sources[: m.actions], trials)
                module_of(head).judge(
                    head, k, room.head, branches.states, trials, m.rewards[k], own.worths, own.features
                )
                policy(
                    m,
                    k,
                    own.worths[ACTIONS + m.actions :],
                    (1 << m.actions) - 1,
                    branches.actions[row],
                )
            else:
                for each in range(m.actions):
                    branches.actions[row, each] = 1 / m.actions
        for number in range(count):
            own.sources[number] = own.going[number] if level else PRESENT
        module_of(memory).imagine(memory, k, room.memory, branches, own.sources[:count], own.going[:count])
        moved, count = count, 0
        for number in range(moved):
            row = own.going[number]
            if _gather(m, k, own, row, level):
                module_of(memory).given_not(memory, branches.states[row], branches.expected[row], m.endings[k])
                own.going[count] = row
                count += 1
        level += 1


@routine
def sum_up(m: Arrays, k: int, room: Scratch, choosing: bool, q: np.ndarray, future: np.ndarray) -> np.float32:
    """Once the rows are judged, fill in ``q`` and the present's ``future``; return its generated part's worth."""
    variables, rewards = np.float32(m.variables), m.rewards[k]
    clear(q)
    for action in range(m.actions * choosing):
        row = ACTIONS + action
        q[action] = (dot(room.generated[row], rewards) + room.weight[row] * room.worths[row]) / variables
    clear(future)
    add_scaled(future, m.gamma[k] * room.weight[TARGET], room.features[TARGET])
    add_scaled(future, m.gamma[k], room.generated[TARGET])
    return m.gamma[k] * dot(room.generated[TARGET], rewards) / variables


@routine
def learn(m: Arrays, k: int, symbols: np.ndarray, reward: np.float32, terminated: bool, seen: np.ndarray) -> None:
    """Eq. 9. ``seen`` is left with the observation, φ₀."""
    rewards, endings, rate = m.rewards[k], m.endings[k], m.reward_rate[k]
    m.least_scale[k] = max(m.least_scale[k], m.value_floor[k] * abs(reward))
    clear(seen)
    columns, last, paid, ended = len(seen) // m.variables, m.variables - 1, reward, np.float32(terminated)
    if m.sees_outcome:
        paid, ended = reward - rewards[index(last * columns + symbols[last])] / np.float32(m.variables), np.float32(0)
    for variable in range(m.variables):
        if m.sees_outcome and variable == last:
            paid, ended = np.float32(m.variables) * reward, np.float32(terminated)
        entry = index(variable * columns + symbols[variable])
        rewards[entry] += rate * (paid - rewards[entry])
        endings[entry] += rate * (ended - endings[entry])
        seen[entry] = 1
