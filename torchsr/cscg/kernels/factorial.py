"""``FactorialCSCG`` with sparse graphs, for one agent. Its batches of EM come between the fused loop's stretches."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.indexing import LANES, padded
from torchsr.core.kernels.jit import apart, index, inline, routine
from torchsr.core.kernels.memory import Branches, Experience, add_experience, columns_given_not, count_last
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.products import multiply
from torchsr.core.kernels.random import Stream, entry
from torchsr.core.kernels.rows import clear, summed
from torchsr.core.kernels.vectors import fma, load_anywhere, splat, store_anywhere
from torchsr.cscg.factorial import FactorialCSCG
from torchsr.cscg.messages import FLOOR
from torchsr.cscg.storage import START

SMALLEST = np.float32(FLOOR)


class Graphs(NamedTuple):
    fade: np.ndarray
    totals: np.ndarray
    background: np.ndarray
    moves: np.ndarray
    firsts: np.ndarray
    learned: np.ndarray
    stream: Stream
    even_start: bool


class Arrays(NamedTuple):
    graphs: Graphs
    symbols: np.ndarray
    mass: np.ndarray
    tape: Experience


class Scratch(NamedTuple):
    """A row for each branch that moves, for one variable at a time."""

    pairs: np.ndarray
    """The weight of each action and state."""
    even: np.ndarray
    """The start's weight for each next symbol, before it fades."""
    ahead: np.ndarray
    """[row, symbol, clone]: what the learned blocks give. The padding takes whatever lies after a block's row."""


def state_size(memory: FactorialCSCG) -> int:
    return memory.features


def new_scratch(memory: FactorialCSCG, rows: int) -> Scratch:
    _, actions, symbols, clones = memory.graphs.shape
    shapes = (rows, actions * symbols * clones), (rows, symbols), (rows, symbols, padded(clones))
    return Scratch(*(np.zeros(shape, np.float32) for shape in shapes))


@apart
def _advance(m: Graphs, k: int, variable: int, room: Scratch, count: int) -> None:
    """Fill in ``even`` and ``ahead`` for the first branches."""
    firsts, moves, learned, symbols = (
        m.firsts[k, variable],
        m.moves[k, variable],
        m.learned[k, variable],
        room.even.shape[1],
    )
    clones = learned.shape[1]
    if m.even_start:
        for branch in parallel_rows(count):
            share = summed(room.pairs[branch]) * np.float32(START / symbols)
            for symbol in parallel(symbols):
                room.even[branch, symbol] = share
    else:
        multiply(room.even, room.pairs[:count], m.background[k, variable])
    for branch in parallel_rows(count):
        for symbol in range(symbols):
            for lane in range(0, clones, LANES):
                store_anywhere(room.ahead, (branch, symbol, index(lane)), splat(0))
    for row in range(len(firsts) - 1):
        for branch in parallel_rows(count if firsts[row] < firsts[row + 1] else 0):
            mass, some = room.pairs[branch, row * clones :], False
            for clone in range(clones):
                some |= mass[clone] > 0
            for slot in range(firsts[row], firsts[row + 1] if some else 0):
                for lane in range(0, clones, LANES):
                    at = branch, index(moves[index(slot)] - row * symbols), index(lane)
                    sums = load_anywhere(room.ahead, at)
                    for clone in range(clones):
                        sums = fma(splat(mass[clone]), load_anywhere(learned, (index(slot), clone, index(lane))), sums)
                    store_anywhere(room.ahead, at, sums)


@routine
def _expect(expected: np.ndarray, even: np.ndarray, ahead: np.ndarray, fade: np.float32, clones: int) -> np.float32:
    """Write the chance of each symbol, and return what the weights were divided by."""
    for symbol in parallel(len(expected)):
        weight = fade * even[symbol]
        for clone in range(clones):
            weight += ahead[symbol, clone]
        expected[symbol] = weight
    whole = max(summed(expected), SMALLEST)
    for symbol in parallel(len(expected)):
        expected[symbol] /= whole
    return np.float32(whole)


@routine
def present(m: Arrays, k: int, room: Scratch, state: np.ndarray) -> None:
    (_, variables, clones), symbols = m.mass.shape, room.even.shape[1]
    clear(state)
    for variable in parallel(variables):
        for clone in range(clones):
            state[(variable * symbols + m.symbols[k, variable]) * clones + clone] = m.mass[k, variable, clone]


@apart
def imagine(m: Arrays, k: int, room: Scratch, branches: Branches, sources: np.ndarray, targets: np.ndarray) -> None:
    (_, variables, clones), symbols, fade = m.mass.shape, room.even.shape[1], m.graphs.fade[k]
    states = symbols * clones
    for variable in range(variables):
        for branch in range(len(sources)):
            own = branches.states[sources[branch], variable * states :]
            for action in range(branches.actions.shape[1]):
                pairs, chance = room.pairs[branch, action * states :], branches.actions[targets[branch], action]
                for state in parallel(states):
                    pairs[state] = own[state] * chance
        _advance(m.graphs, k, variable, room, len(sources))
        for branch in parallel_rows(len(targets)):
            even, ahead, own = (
                room.even[branch],
                room.ahead[branch],
                branches.states[targets[branch], variable * states :],
            )
            scale = np.float32(1) / _expect(branches.expected[targets[branch], variable], even, ahead, fade, clones)
            for symbol in parallel(symbols):
                share = even[symbol] * (fade / np.float32(clones))
                for clone in range(clones):
                    own[index(symbol * clones + clone)] = (ahead[symbol, clone] + share) * scale


@inline
def given_not(m: Arrays, state: np.ndarray, expected: np.ndarray, chances: np.ndarray) -> None:
    columns_given_not(state, expected, chances, m.mass.shape[2])


@apart
def observe(m: Arrays, k: int, room: Scratch, symbols: np.ndarray, action: int, expected: np.ndarray) -> None:
    (_, variables, clones), graphs, pairs = m.mass.shape, m.graphs, room.pairs[0]
    states = expected.shape[1] * clones
    for variable in range(variables):
        mass, joint, total = m.mass[k, variable], room.ahead[0, symbols[variable]], np.float32(0)
        if action >= 0:
            first = action * states + m.symbols[k, variable] * clones
            clear(pairs)
            for clone in range(clones):
                pairs[first + clone] = mass[clone]
            _advance(graphs, k, variable, room, index(1))
            whole = _expect(expected[variable], room.even[0], room.ahead[0], graphs.fade[k], clones)
            for clone in range(clones):  # the random start's block is drawn again
                scale = mass[clone] * (graphs.fade[k] / graphs.totals[k, variable, first + clone])
                place = (variable * len(pairs) + first + clone) * states + symbols[variable] * clones
                for after in parallel(clones if scale > 0 else 0):
                    draw = entry(graphs.stream, k, place + after, variables * len(pairs) * states)
                    joint[after] += scale * (SMALLEST - math.log(np.float32(1) - draw))
            for clone in range(clones):
                total += joint[clone]
            total = total if total / whole > SMALLEST else np.float32(0)
        for symbol in parallel(expected.shape[1] if action < 0 else 0):
            expected[variable, symbol] = 1 / expected.shape[1]
        for clone in parallel(clones):
            mass[clone] = joint[clone] / total if total > 0 else np.float32(1 / clones)
        m.symbols[k, variable] = symbols[variable]
    add_experience(m.tape, k, symbols, action)


@inline
def learn(m: Arrays, k: int, room: Scratch) -> None:
    count_last(m.tape, k)
