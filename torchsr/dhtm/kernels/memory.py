"""``DHTM`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import apart, inline, kernel, routine
from torchsr.core.kernels.memory import Branches, columns_given_not
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rows import clear, copy, positives
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.dhtm.kernels import segments
from torchsr.dhtm.memory import DHTM


class Arrays(NamedTuple):
    segments: segments.Arrays
    stream: Stream
    parents: np.ndarray
    one_shot: np.ndarray
    column: np.ndarray
    mass: np.ndarray
    last_column: np.ndarray
    last_mass: np.ndarray
    last_action: np.ndarray
    columns: int
    actions: int


class Scratch(NamedTuple):
    found: segments.Index
    messages: np.ndarray
    excited: np.ndarray
    fired: np.ndarray
    before: np.ndarray
    after: np.ndarray
    known: np.ndarray


def state_size(memory: DHTM) -> int:
    """A state is a vector of messages."""
    return memory.features + memory.groups + memory.actions


def new_scratch(memory: DHTM, rows: int = 0) -> Scratch:
    """Return a thread's room to work in. It must not outlive a ``consolidate``, which moves segments."""
    variables, cells = memory.groups, memory.features
    found = segments.new_index(memory.segments.factor.shape[1], cells + variables, memory.actions)
    messages, drawn = (
        np.zeros(state_size(memory), dtype=np.float32),
        np.zeros(variables, dtype=np.int64),
    )
    excited = np.zeros(cells, dtype=np.float32)
    return Scratch(found, messages, excited, messages.astype(bool), drawn, drawn.copy(), drawn.astype(np.float32))


@routine
def present(m: Arrays, k: int, room: Scratch, messages: np.ndarray) -> None:
    """Write the belief, and silence the rest."""
    segments.refresh(m.segments, k, room.found)
    _, variables, depth = m.mass.shape
    clear(messages)
    for variable in parallel(variables):
        for cell in range(depth):
            messages[(variable * m.columns + m.column[k, variable]) * depth + cell] = m.mass[k, variable, cell]


@routine
def _softmax(excited: np.ndarray, cells: np.ndarray, expected: np.ndarray, found: np.ndarray) -> None:
    variables, columns = expected.shape
    length = len(excited) // variables
    depth = length // columns
    for variable in parallel_rows(variables):
        first, total = variable * length, np.float32(0)
        own, result, chances = excited[first : first + length], cells[first : first + length], expected[variable]
        active = found[first : first + positives(own, found[first:])]
        for cell in parallel(length):
            result[cell] = 0 if len(active) else np.float32(1 / length)
        for column in parallel(columns):
            chances[column] = 0 if len(active) else np.float32(1 / columns)
        for cell in active:
            total += own[cell]
        for cell in active:  # dividing, and not multiplying by a reciprocal, which a tiny total would overflow
            result[cell] = own[cell] / total
            chances[np.uint32(cell) // np.uint32(depth)] += result[cell]


@apart
def imagine(m: Arrays, k: int, room: Scratch, branches: Branches, sources: np.ndarray, targets: np.ndarray) -> None:
    for number in range(len(sources)):
        messages, row = branches.states[sources[number]], targets[number]
        copy(messages[len(messages) - m.actions :], branches.actions[row])
        segments.excite(m.segments, k, room.found, messages, room.excited)
        _softmax(room.excited, branches.states[row], branches.expected[row], room.found.believed)


@inline
def given_not(m: Arrays, state: np.ndarray, expected: np.ndarray, chances: np.ndarray) -> None:
    columns_given_not(state, expected, chances, m.mass.shape[2])


@apart
def observe(m: Arrays, k: int, room: Scratch, symbols: np.ndarray, action: int, expected: np.ndarray) -> None:
    """``action`` is -1 at an episode's start."""
    (_, variables, depth), messages, cells = m.mass.shape, room.messages, len(room.excited)
    if action >= 0:
        present(m, k, room, messages)
        messages[cells + variables + action] = 1
    else:
        segments.refresh(m.segments, k, room.found)
        for entry in parallel(len(messages)):
            messages[entry] = 0 if entry < cells else 1 if entry < cells + variables else 1 / m.actions
    segments.excite(m.segments, k, room.found, messages, room.excited)
    _softmax(room.excited, messages, expected, room.found.believed)
    m.last_action[k] = action
    for variable in parallel(variables):
        m.last_column[k, variable], m.column[k, variable] = m.column[k, variable], symbols[variable]
        first, total, emptiest = (variable * m.columns + symbols[variable]) * depth, np.float32(0), 0
        for cell in range(depth):
            total += room.excited[first + cell]
            if m.segments.owned[k, first + cell] < m.segments.owned[k, first + emptiest]:
                emptiest = cell
        for cell in range(depth):
            m.last_mass[k, variable, cell] = m.mass[k, variable, cell]
            unforeseen = np.float32(cell == emptiest if m.one_shot[k] else 1 / depth)
            m.mass[k, variable, cell] = room.excited[first + cell] / total if total > 0 else unforeseen


@apart
def learn(m: Arrays, k: int, room: Scratch) -> None:
    (_, variables, depth), cells, before, after = m.mass.shape, len(room.excited), room.before, room.after
    counter, action = m.segments.clock[k] * (variables + 1), m.last_action[k]
    for variable in range(variables):
        old, new = pair(m.stream, k, counter + variable)
        cell = choose(m.last_mass[k, variable], depth, old)
        before[variable] = (variable * m.columns + m.last_column[k, variable]) * depth + cell
        if action < 0:
            before[variable] = cells + variable
        cell = choose(m.mass[k, variable], depth, new)
        after[variable] = (variable * m.columns + m.column[k, variable]) * depth + cell
        room.fired[before[variable]] = True
    if action < 0:
        action = int(pair(m.stream, k, counter + variables)[0] * np.float32(m.actions))
    room.fired[cells + variables + action] = True
    segments.learn(m.segments, k, room.found, room.fired, before, action, after, room.known)
    room.fired[cells + variables + action] = False
    for variable in range(variables):
        room.fired[before[variable]] = False
        if not room.known[variable]:
            segments.grow(m.segments, k, after[variable], before, m.parents[k, variable], cells + variables + action)


@kernel
def follow(
    m: Arrays,
    k: int,
    room: Scratch,
    symbols: np.ndarray,
    actions: np.ndarray,
    expected: np.ndarray,
    chances: np.ndarray,
) -> None:
    """Observe and learn a run of steps, and write the chance that each symbol was given."""
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for step in range(len(actions)):
        observe(m, k, room, symbols[step], actions[step], expected)
        learn(m, k, room)
        for variable in range(len(expected)):
            chances[step, variable] = expected[variable, symbols[step, variable]]
    swap_flush_mode(flush_mode)
