"""``RecurrentMemory`` for one agent. A state is the belief, and then the Module's own state.

A cell's module takes these functions as its own, and adds ``Arrays``, ``new_scratch`` and
``turn(arrays, k, room, count, acting)``, which takes the first rows of ``room.states`` on by those of ``room.inputs``.
Where ``acting``, the inputs are the actions in ``room.actions``.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.activations import exp, symexp
from torchsr.core.kernels.jit import apart, index, inline, routine
from torchsr.core.kernels.memory import Branches, add_experience, count_last
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.parts import module_of
from torchsr.core.kernels.products import multiply
from torchsr.core.kernels.rows import clear, copy, summed
from torchsr.recurrent.base import LARGEST_EXPONENT, RecurrentMemory

LARGEST = np.float32(LARGEST_EXPONENT)
ACTING: Any = np.True_  # numba would compile a routine anew for a literal
SEEING: Any = np.False_


class Scratch(NamedTuple):
    """A row for each branch that moves."""

    cell: Any
    states: np.ndarray
    actions: np.ndarray
    inputs: np.ndarray
    beliefs: np.ndarray
    expected: np.ndarray
    """With all symbols on one axis."""
    by_group: np.ndarray


def state_size(memory: RecurrentMemory) -> int:
    return memory.features + memory.state.shape[1]


def with_cell(cell: Any, memory: RecurrentMemory, rows: int) -> Scratch:
    widths = memory.state.shape[1], memory.spaces.actions, memory.inputs, memory.features, memory.outputs
    states, actions, inputs, beliefs, expected = (np.zeros((rows, width), np.float32) for width in widths)
    return Scratch(cell, states, actions, inputs, beliefs, expected, np.zeros(memory.groups, np.float32))


@routine
def tile(inputs: np.ndarray, values: np.ndarray) -> None:
    """Repeat the values as often as they fit the input."""
    clear(inputs)
    for first in range(0, len(inputs) - len(values) + 1, len(values)):
        for entry in parallel(len(values)):
            inputs[index(first + entry)] = values[entry]


@apart
def believe(belief: np.ndarray, state: np.ndarray, by_group: np.ndarray) -> None:
    """Write the softmax of each hidden variable, whose states lie ``len(by_group)`` apart."""
    output, groups = state[len(state) - len(belief) :], len(by_group)
    copy(by_group, output[:groups])
    for first in range(groups, len(belief), groups):
        own = output[first:]
        for group in parallel(groups):
            by_group[group] = max(by_group[group], own[group])
    for first in range(0, len(belief), groups):
        own, result = output[first:], belief[first:]
        for group in parallel(groups):
            result[group] = own[group] - by_group[group]
    for unit in parallel(len(belief)):
        belief[unit] = exp(belief[unit])
    clear(by_group)
    for first in range(0, len(belief), groups):
        own = belief[first:]
        for group in parallel(groups):
            by_group[group] += own[group]
    for first in range(0, len(belief), groups):
        own = belief[first:]
        for group in parallel(groups):
            own[group] /= by_group[group]


@apart
def to_chances(logits: np.ndarray, symbols: int) -> None:
    """Turn the readout's sums into each variable's chances."""
    for symbol in parallel(len(logits)):
        logits[symbol] = symexp(min(max(logits[symbol], -LARGEST), LARGEST))
    for first in parallel_rows(0, len(logits), symbols):
        own, top = logits[first : first + symbols], logits[first]
        for symbol in range(symbols):
            top = max(top, own[symbol])
        for symbol in parallel(symbols):
            own[symbol] = exp(own[symbol] - top)
        total = summed(own)
        for symbol in parallel(symbols):
            own[symbol] /= total


@inline
def _expect(room: Scratch, readout: np.ndarray, count: int, symbols: int) -> None:
    """Write what the first rows expect of each variable."""
    for row in range(count):
        believe(room.beliefs[row], room.states[row], room.by_group)
    multiply(room.expected, room.beliefs[:count], readout)
    for row in range(count):
        to_chances(room.expected[row], symbols)


@inline
def _by_variable(expected: np.ndarray, flat: np.ndarray) -> None:
    for variable in parallel_rows(len(expected)):
        copy(expected[variable], flat[variable * expected.shape[1] : (variable + 1) * expected.shape[1]])


@routine
def present(m: Any, k: int, room: Scratch, state: np.ndarray) -> None:
    features = room.beliefs.shape[1]
    copy(state[features:], m.state[k])
    believe(state[:features], m.state[k], room.by_group)


@apart
def imagine(m: Any, k: int, room: Scratch, branches: Branches, sources: np.ndarray, targets: np.ndarray) -> None:
    count, features = len(sources), room.beliefs.shape[1]
    for number in range(count):
        copy(room.states[number], branches.states[sources[number], features:])
        copy(room.actions[number], branches.actions[targets[number]])
    module_of(m).turn(m, k, room, count, ACTING)
    _expect(room, m.weights.readout[k], count, branches.expected.shape[2])
    for number in range(count):
        _by_variable(branches.expected[targets[number]], room.expected[number])
        tile(room.inputs[number], room.expected[number])
    module_of(m).turn(m, k, room, count, SEEING)
    for number in range(count):
        state = branches.states[targets[number]]
        copy(state[features:], room.states[number])
        believe(state[:features], room.states[number], room.by_group)


@inline
def given_not(m: Any, state: np.ndarray, expected: np.ndarray, chances: np.ndarray) -> None:
    """A network's state cannot be told of evidence."""


@apart
def observe(m: Any, k: int, room: Scratch, symbols: np.ndarray, action: int, expected: np.ndarray) -> None:
    one, seen = index(1), room.expected[0]
    copy(room.states[0], m.start[k] if action < 0 else m.state[k])
    for each in range(room.actions.shape[1]):
        room.actions[0, each] = each == action
    module_of(m).turn(m, k, room, one, ACTING)
    _expect(room, m.weights.readout[k], one, expected.shape[1])
    _by_variable(expected, seen)
    clear(seen)
    for variable in range(len(symbols)):
        seen[variable * expected.shape[1] + symbols[variable]] = 1
    tile(room.inputs[0], seen)
    module_of(m).turn(m, k, room, one, SEEING)
    copy(m.state[k], room.states[0])
    add_experience(m.tape, k, symbols, action)


@inline
def learn(m: Any, k: int, room: Scratch) -> None:
    count_last(m.tape, k)
