"""``RecurrentMemory.loss`` and its gradient for one agent, outside the cell. A row is a step or a turn."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels import networks
from torchsr.core.kernels.activations import exp
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.memory import Experience
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.products import multiply, multiply_transposed
from torchsr.core.kernels.rows import clear, copy
from torchsr.recurrent.base import RecurrentMemory
from torchsr.recurrent.kernels.base import LARGEST, believe, to_chances


class Scratch(NamedTuple):
    inputs: np.ndarray
    outputs: np.ndarray
    """The cell's. ``back_from_loss`` replaces them with the loss's gradient."""
    afresh: np.ndarray
    """These three have a row for each turn, and the next four one for each step."""
    beliefs: np.ndarray
    to_beliefs: np.ndarray
    drives: np.ndarray
    errors: np.ndarray
    by_group: np.ndarray
    actions: int
    symbols: int
    network: networks.Scratch


def new_scratch(memory: RecurrentMemory) -> Scratch:
    steps, spaces, widest = memory.tape.rows, memory.spaces, max(weight.shape[2] for weight in memory.parameters())
    inputs, outputs = (np.zeros((2 * steps, width), np.float32) for width in (memory.inputs, memory.features))
    beliefs, drives = (np.zeros((steps, width), np.float32) for width in (memory.features, memory.outputs))
    return Scratch(
        inputs,
        outputs,
        np.zeros(2 * steps, bool),
        beliefs,
        beliefs.copy(),
        drives,
        drives.copy(),
        np.zeros(memory.groups, np.float32),
        spaces.actions,
        spaces.states,
        networks.new_scratch(2 * steps, widest),
    )


@inline
def _mark(inputs: np.ndarray, entry: int, length: int) -> None:
    for first in range(0, len(inputs) - length + 1, length):
        inputs[index(first + entry)] = 1


@routine
def read(tape: Experience, k: int, room: Scratch) -> int:
    """Write the inputs up to the last step that is learned from; return the turns before that step's observation."""
    steps = 0
    for step in range(tape.length[k]):
        steps = step + 1 if tape.counted[k, step] else steps
    for step in range(steps):
        action, acting, seeing = tape.action[k, step], room.inputs[2 * step], room.inputs[2 * step + 1]
        room.afresh[2 * step] = action < 0
        clear(acting)
        clear(seeing)
        if action >= 0:
            _mark(acting, action, room.actions)
        for variable in range(tape.symbols.shape[2]):
            _mark(seeing, variable * room.symbols + tape.symbols[k, step, variable], room.drives.shape[1])
    return max(2 * steps - 1, 0)


@routine
def back_from_loss(tape: Experience, k: int, room: Scratch, readout: np.ndarray, turns: int) -> None:
    """Leave the gradient of the mean cross-entropy in ``errors``, before the readout's symexp, and in ``outputs``."""
    steps, variables, groups, counted = (turns + 1) // 2, tape.symbols.shape[2], len(room.by_group), 0
    for step in range(steps):
        believe(room.beliefs[step], room.outputs[2 * step], room.by_group)
        counted += tape.counted[k, step]
    multiply(room.drives, room.beliefs[:steps], readout)
    for step in range(steps):
        drive, error = room.drives[step], room.errors[step]
        share = np.float32(tape.counted[k, step] / (counted * variables))
        copy(error, drive)
        to_chances(error, room.symbols)
        for variable in range(variables):
            error[variable * room.symbols + tape.symbols[k, step, variable]] -= 1
        for symbol in parallel(len(error)):
            error[symbol] *= share * exp(abs(drive[symbol])) if abs(drive[symbol]) <= LARGEST else np.float32(0)
    multiply_transposed(room.to_beliefs, room.errors[:steps], readout)
    for step in range(steps):
        belief, to_belief, to_output = room.beliefs[step], room.to_beliefs[step], room.outputs[2 * step]
        clear(room.outputs[2 * step + 1])
        clear(room.by_group)
        for first in range(0, len(belief), groups):
            for group in parallel(groups):
                room.by_group[group] += belief[index(first + group)] * to_belief[index(first + group)]
        for first in range(0, len(belief), groups):
            for group in parallel(groups):
                unit = index(first + group)
                to_output[unit] = belief[unit] * (to_belief[unit] - room.by_group[group])


@inline
def close(m: Any, k: int) -> None:
    """Begin the next window."""
    copy(m.origin[k], m.state[k])
    m.tape.length[k] = 0
