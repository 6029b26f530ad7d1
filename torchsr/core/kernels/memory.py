"""What a memory's kernel module offers to an agent's, and what several memories share.

An agent holds its imagined states as the rows of a ``Branches``. A row begins with the belief. The module offers:

- ``Arrays``, ``new_scratch(memory, rows)`` and ``state_size(memory)``.
- ``observe(arrays, k, room, symbols, action, expected)``, where the action is -1 at an episode's start.
- ``learn(arrays, k, room)``.
- ``present(arrays, k, room, state)``, which is called before ``imagine`` in every step.
- ``imagine(arrays, k, room, branches, sources, targets)``. It takes the state in each row of ``sources`` one step on,
  by the actions in its row of ``targets``, and writes the result there. The two rows may be the same.
- ``given_not(arrays, state, expected, chances)``, which is ``Memory.given`` with the evidence 1 − ``chances``.

``room`` belongs to a thread. It does not outlive a ``consolidate``, and no result may depend on what it holds.
"""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows


class Branches(NamedTuple):
    states: np.ndarray
    actions: np.ndarray
    """[row, action]: the chances of the action that leads to each."""
    expected: np.ndarray
    """[row, variable, symbol]."""


class Experience(NamedTuple):
    symbols: np.ndarray
    action: np.ndarray
    counted: np.ndarray
    length: np.ndarray


@inline
def next_row(length: np.ndarray, k: int, rows: int) -> int:
    """Return the row of a ``Tape`` to write, and count it."""
    row = index(min(length[k], rows - 1))
    length[k] = row + 1
    return row


@inline
def add_experience(tape: Experience, k: int, symbols: np.ndarray, action: int) -> None:
    row = next_row(tape.length, k, tape.action.shape[1])
    tape.action[k, row], tape.counted[k, row] = action, False
    for variable in parallel(len(symbols)):
        tape.symbols[k, row, variable] = symbols[variable]


@inline
def count_last(tape: Experience, k: int) -> None:
    tape.counted[k, index(tape.length[k] - 1)] = True


@inline
def changes_hands(owner: np.ndarray, k: int) -> bool:
    """Return whether a thread's room last served another agent than k, whom it serves now."""
    other, owner[0] = owner[0] != k, k
    return bool(other)


@routine
def columns_given_not(cells: np.ndarray, expected: np.ndarray, chances: np.ndarray, depth: int) -> None:
    """Condition columns of cells on something not having happened, of which each symbol has the given chance."""
    variables, columns = expected.shape
    for variable in parallel_rows(variables):
        total, first = np.float32(0), variable * columns
        for column in range(columns):
            total += expected[variable, column] * (np.float32(1) - chances[index(first + column)])
        for column in parallel(columns):
            if total > 0 and expected[variable, column] > 0:
                own, kept = cells[index((first + column) * depth) :], np.float32(1) - chances[index(first + column)]
                for cell in range(depth):
                    own[cell] = own[cell] * kept / total
