"""``DHTM`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline, kernel, routine
from torchsr.core.kernels.random import Stream, choose, pair
from torchsr.core.kernels.rows import clear, positives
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


def new_scratch(memory: DHTM) -> Scratch:
    """Return a thread's room to work in. It must not outlive a ``consolidate``, which moves segments."""
    variables, cells = memory.groups, memory.features
    found = segments.new_index(memory.segments.factor.shape[1], cells + variables, memory.actions)
    messages, drawn = (
        np.zeros(cells + variables + memory.actions, dtype=np.float32),
        np.zeros(variables, dtype=np.int64),
    )
    excited = np.zeros(cells, dtype=np.float32)
    return Scratch(found, messages, excited, messages.astype(bool), drawn, drawn.copy(), drawn.astype(bool))


@routine
def present(m: Arrays, k: int, messages: np.ndarray) -> None:
    """Write the belief, and silence the rest."""
    _, variables, depth = m.mass.shape
    clear(messages)
    for variable in range(variables):
        for cell in range(depth):
            messages[(variable * m.columns + m.column[k, variable]) * depth + cell] = m.mass[k, variable, cell]


@routine
def _softmax(excited: np.ndarray, cells: np.ndarray, expected: np.ndarray, found: np.ndarray) -> None:
    variables, columns = expected.shape
    length = len(excited) // variables
    depth = length // columns
    for variable in range(variables):
        own, result = excited[variable * length : (variable + 1) * length], cells[variable * length :]
        total = np.float32(0)
        clear(expected[variable])
        for cell in found[: positives(own, found)]:
            expected[variable, np.uint32(cell) // np.uint32(depth)] += own[cell]
            total += own[cell]
        # Dividing, and not multiplying by a reciprocal, which a tiny total would overflow.
        lift, total = (np.float32(0), total) if total > 0 else (np.float32(1), np.float32(length))
        for cell in range(length):
            result[cell] = (own[cell] + lift) / total
        for column in range(columns):
            expected[variable, column] = (expected[variable, column] + lift * np.float32(depth)) / total


@inline
def imagine(m: Arrays, k: int, room: Scratch, messages: np.ndarray, cells: np.ndarray, expected: np.ndarray) -> None:
    """Predict from ``messages`` into the beginning of ``cells``, which may be the same array."""
    segments.excite(m.segments, k, room.found, messages, room.excited)
    _softmax(room.excited, cells, expected, room.found.believed)


@inline
def given_not(cells: np.ndarray, expected: np.ndarray, chances: np.ndarray) -> None:
    """Condition on something not having happened, of which each symbol has the given chance."""
    (variables, columns), depth = expected.shape, len(cells) // expected.size
    for variable in range(variables):
        total = np.float32(0)
        for column in range(columns):
            total += expected[variable, column] * (np.float32(1) - chances[variable * columns + column])
        for column in range(columns if total > 0 else 0):
            symbol = variable * columns + column
            for cell in range(depth if expected[variable, column] > 0 else 0):
                cells[symbol * depth + cell] = cells[symbol * depth + cell] * (np.float32(1) - chances[symbol]) / total


@routine
def observe(m: Arrays, k: int, room: Scratch, symbols: np.ndarray, action: int, expected: np.ndarray) -> None:
    """``action`` is -1 at an episode's start."""
    (_, variables, depth), messages, cells = m.mass.shape, room.messages, len(room.excited)
    segments.refresh(m.segments, k, room.found)
    if action >= 0:
        present(m, k, messages)
        messages[cells + variables + action] = 1
    else:
        for entry in range(len(messages)):
            messages[entry] = 0 if entry < cells else 1 if entry < cells + variables else 1 / m.actions
    imagine(m, k, room, messages, messages, expected)
    m.last_action[k] = action
    for variable in range(variables):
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


@routine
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
