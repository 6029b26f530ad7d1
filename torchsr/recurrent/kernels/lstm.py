"""``LSTM`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import sigmoid, symexp, tanh
from torchsr.core.kernels.jit import apart, routine
from torchsr.core.kernels.memory import Experience, changes_hands
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.products import add_product, multiply
from torchsr.core.kernels.rows import copy
from torchsr.recurrent.kernels.base import Scratch, given_not, imagine, learn, observe, present, state_size, with_cell
from torchsr.recurrent.lstm import LSTM

__all__ = ["given_not", "imagine", "learn", "observe", "present", "state_size"]


class Weights(NamedTuple):
    embed: np.ndarray
    input: np.ndarray
    recurrent: np.ndarray
    readout: np.ndarray


class Arrays(NamedTuple):
    weights: Weights
    state: np.ndarray
    start: np.ndarray
    tape: Experience


class Cell(NamedTuple):
    owner: np.ndarray
    drives: np.ndarray
    """What each action adds to the owner's gates."""
    embedded: np.ndarray
    outputs: np.ndarray
    gates: np.ndarray


def new_scratch(memory: LSTM, rows: int) -> Scratch:
    width, gates = memory.weights.all()["input"].shape[1:]
    shapes = (memory.spaces.actions, gates), (rows, width), (rows, memory.features), (rows, gates)
    return with_cell(Cell(np.array([-1]), *(np.zeros(shape, np.float32) for shape in shapes)), memory, rows)


@routine
def fire(gates: np.ndarray, state: np.ndarray) -> None:
    """``lstm_cell``, and symexp on its output."""
    units = len(state) // 2
    let_in, keep, new, let_out, output = gates, gates[units:], gates[2 * units :], gates[3 * units :], state[units:]
    for unit in parallel(units):
        state[unit] = sigmoid(keep[unit]) * state[unit] + sigmoid(let_in[unit]) * tanh(new[unit])
    for unit in parallel(units):
        output[unit] = symexp(sigmoid(let_out[unit]) * tanh(state[unit]))


@apart
def turn(m: Arrays, k: int, room: Scratch, count: int, acting: bool) -> None:
    own, weights, actions = room.cell, m.weights, room.actions.shape[1]
    if acting and changes_hands(own.owner, k):
        for action in range(actions):
            for entry in parallel(room.inputs.shape[1]):
                room.inputs[action, entry] = (
                    entry % actions == action and entry // actions < room.inputs.shape[1] // actions
                )
        multiply(own.embedded, room.inputs[:actions], weights.embed[k])
        multiply(own.drives, own.embedded[:actions], weights.input[k])
    if acting:
        multiply(own.gates, room.actions[:count], own.drives)
    else:
        multiply(own.embedded, room.inputs[:count], weights.embed[k])
        multiply(own.gates, own.embedded[:count], weights.input[k])
    for row in range(count):
        copy(own.outputs[row], room.states[row, own.outputs.shape[1] :])
    add_product(own.gates, own.outputs[:count], weights.recurrent[k])
    for row in range(count):
        fire(own.gates[row], room.states[row])
