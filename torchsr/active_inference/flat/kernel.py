"""The step of ``FlatActiveInference`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.active_inference.flat.agent import FlatActiveInference
from torchsr.active_inference.flat.tables import BEGINS, FLOOR, UNTRIED
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.memory import next_row
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes

ZERO, ONE, TWO = np.float32(0), np.float32(1), np.float32(2)


class Tape(NamedTuple):
    symbol: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    terminal: np.ndarray
    offered: np.ndarray
    length: np.ndarray


class Graph(NamedTuple):
    tape: Tape
    state_of: np.ndarray
    symbol_of: np.ndarray
    successors: np.ndarray
    chances: np.ndarray
    outcomes: np.ndarray
    tries: np.ndarray
    starts: np.ndarray
    visits: np.ndarray
    utility: np.ndarray
    prospect: np.ndarray
    belief: np.ndarray
    recording: np.ndarray
    states_met: np.ndarray
    curiosity: np.ndarray
    end: int


class Arrays(NamedTuple):
    map: Graph
    stream: Stream
    precision: np.ndarray
    energy: np.ndarray
    sums: np.ndarray


class Scratch(NamedTuple):
    mass: np.ndarray
    """For each state or each symbol. Whoever uses it leaves it all zero."""
    policy: np.ndarray


def new_scratch(agent: FlatActiveInference, sizes: Sizes) -> Scratch:
    return Scratch(np.zeros(agent.map.end + 1, np.float32), np.zeros(sizes.actions, np.float32))


@routine
def _believe(g: Graph, k: int, symbol: int, prior: np.ndarray) -> None:
    column, belief, visits, total = g.state_of[k, symbol], g.belief[k], ONE, ZERO
    for clone in range(len(column)):
        visits += g.visits[k, column[clone]]
    for clone in range(len(column)):
        usual = np.float32(FLOOR) * (g.visits[k, column[clone]] + np.float32(clone == 0)) / visits
        belief[clone] = prior[column[clone]] + usual if column[clone] < g.end else ZERO
        total += belief[clone]
    for clone in range(len(column)):
        belief[clone] /= total


@inline
def _record(tape: Tape, k: int, symbol: int, offered: int, action: int, reward: np.float32, terminal: bool) -> None:
    row = next_row(tape.length, k, tape.symbol.shape[1])
    tape.symbol[k, row], tape.offered[k, row], tape.action[k, row] = symbol, offered, action
    tape.reward[k, row], tape.terminal[k, row] = reward, terminal


@routine
def _salience(g: Graph, k: int, symbol: int, action: int, mass: np.ndarray) -> np.float32:
    """Return Σ P(s) P(o | s) ln(P(o | s) / P(o)), over the states in which the action has been tried."""
    column, belief, tried, gain = g.state_of[k, symbol], g.belief[k], ZERO, ZERO
    for clone in range(len(column)):
        state = index(column[clone])
        tried += belief[clone] if g.outcomes[k, state, action] else ZERO
        for slot in range(g.outcomes[k, state, action]):
            chance = g.chances[k, state, action, slot]
            mass[g.symbol_of[k, g.successors[k, state, action, slot]]] += belief[clone] * chance
            gain += belief[clone] * chance * math.log(chance) if chance > 0 else ZERO
    for clone in range(len(column)):
        state = index(column[clone])
        for slot in range(g.outcomes[k, state, action]):
            shown = index(g.symbol_of[k, g.successors[k, state, action, slot]])
            gain -= mass[shown] * math.log(mass[shown] / tried) if mass[shown] > 0 else ZERO
            mass[shown] = 0
    return max(gain, ZERO)


@routine
def _weigh(g: Graph, k: int, symbol: int, online: bool, energy: np.ndarray, mass: np.ndarray) -> None:
    column, belief = g.state_of[k, symbol], g.belief[k]
    for action in range(energy.shape[1]):
        utility = information = ZERO
        for clone in range(len(column)):
            state = index(column[clone])
            if state < g.end:
                known = np.float32(max(g.outcomes[k, state, action], 1))
                novelty = known / (TWO * (g.tries[k, state, action] + np.float32(UNTRIED)))
                utility += belief[clone] * g.utility[k, state, action]
                if online:
                    information += belief[clone] * (g.prospect[k, state, action] + g.curiosity[k] * novelty)
        if len(column) > 1 and column[1] < g.end:
            information += g.curiosity[k] * _salience(g, k, symbol, action, mass)
        energy[0, action], energy[1, action] = utility, information


@inline
def sense(m: Arrays, k: int, seen: Seen, first: bool, online: bool, room: Scratch) -> None:
    g = m.map
    if first:
        column, total = g.state_of[k, seen.state], ZERO
        for clone in range(len(column)):
            total += g.starts[k, column[clone]]
        for clone in range(len(column)):
            room.mass[column[clone]] = g.starts[k, column[clone]] / (total + np.float32(FLOOR))
        _believe(g, k, seen.state, room.mass)
        for clone in range(len(column)):
            room.mass[column[clone]] = 0
        if online:
            _record(g.tape, k, seen.state, seen.available, BEGINS, ZERO, False)
    _weigh(g, k, seen.state, online, m.energy[k], room.mass)


@inline
def preferences(m: Arrays, k: int, seen: Seen, sizes: Sizes, room: Scratch, chances: np.ndarray) -> None:
    best, total = np.float32(-np.inf), ZERO
    for action in range(sizes.actions):
        chances[action] = m.precision[k] * (m.energy[k, 0, action] + m.energy[k, 1, action])
        best = max(best, chances[action]) if seen.available >> action & 1 else best
    for action in range(sizes.actions):
        chances[action] = math.exp(chances[action] - best) if seen.available >> action & 1 else ZERO
        total += chances[action]
    for action in range(sizes.actions):
        chances[action] /= total


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, room: Scratch) -> int:
    preferences(m, k, seen, sizes, room, room.policy)
    return choose(room.policy, sizes.actions, pair(m.stream, k, seen.time)[0])


@routine
def _follow(g: Graph, k: int, symbol: int, action: int, following: int, online: bool, prior: np.ndarray) -> None:
    column, belief = g.state_of[k, symbol], g.belief[k]
    for clone in range(len(column)):
        state = index(column[clone])
        g.tries[k, state, action] += belief[clone] if online else ZERO
        for slot in range(g.outcomes[k, state, action]):
            ahead = index(g.successors[k, state, action, slot])
            if g.symbol_of[k, ahead] == following:
                prior[ahead] += belief[clone] * g.chances[k, state, action, slot]
    _believe(g, k, following, prior)
    for clone in range(len(column)):
        prior[g.state_of[k, following, clone]] = 0
    g.recording[k] = online


@inline
def _take_in(m: Arrays, k: int, seen: Seen, move: Move, online: bool, room: Scratch) -> None:
    _follow(m.map, k, seen.state, move.action, move.next_state, online, room.mass)
    m.sums[k, 0] += m.energy[k, 0, move.action]
    m.sums[k, 1] += m.energy[k, 1, move.action]
    m.sums[k, 2] += m.map.states_met[k]
    m.sums[k, 3] += 1


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, room: Scratch) -> None:
    _take_in(m, k, seen, move, np.True_, room)  # type: ignore[arg-type]
    _record(m.map.tape, k, move.next_state, move.next_available, move.action, move.reward, move.terminated)


@inline
def watch(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, room: Scratch) -> None:
    _take_in(m, k, seen, move, np.False_, room)  # type: ignore[arg-type]
