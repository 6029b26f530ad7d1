"""``LSTM.consolidate`` for one agent: backpropagation through a window, while its weights are in the cache."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import sigmoid, tanh
from torchsr.core.kernels.jit import routine
from torchsr.core.kernels.memory import Experience
from torchsr.core.kernels.networks import descend_matrix, next_update
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.products import add_product, multiply, multiply_transposed
from torchsr.core.kernels.rows import add_scaled, clear, copy
from torchsr.recurrent.kernels import window
from torchsr.recurrent.kernels.lstm import Weights, fire
from torchsr.recurrent.lstm import LSTM

ONE = np.float32(1)


class Optimiser(NamedTuple):
    rate: np.ndarray
    updates: np.ndarray
    means: Weights
    squares: Weights
    beta1: float
    beta2: float
    decay: float


class Arrays(NamedTuple):
    weights: Weights
    optimiser: Optimiser
    state: np.ndarray
    start: np.ndarray
    origin: np.ndarray
    tape: Experience


class Scratch(NamedTuple):
    window: window.Scratch
    embedded: np.ndarray
    to_embedded: np.ndarray
    gates: np.ndarray
    """On the way back, their gradient."""
    old_cells: np.ndarray
    old_outputs: np.ndarray
    after: np.ndarray
    carried: np.ndarray
    """The gradients that come back from the next turn: of the output, and of the cell state."""


def new_scratch(memory: LSTM) -> Scratch:
    room, (width, gates), units = window.new_scratch(memory), memory.weights.all()["input"].shape[1:], memory.features
    tables = (
        np.zeros((len(room.inputs), each), np.float32) for each in (width, width, gates, units, units, 2 * units, units)
    )
    return Scratch(room, *tables)


@routine
def _back_through_cell(
    gates: np.ndarray, old_cell: np.ndarray, after: np.ndarray, to_output: np.ndarray, to_cell: np.ndarray
) -> None:
    units = len(old_cell)
    let_in, keep, new, let_out, output = gates, gates[units:], gates[2 * units :], gates[3 * units :], after[units:]
    for unit in parallel(units):
        share, shown, bent = sigmoid(let_out[unit]), tanh(after[unit]), to_output[unit] * (ONE + abs(output[unit]))
        to_cell[unit] += bent * share * (ONE - shown * shown)
        let_out[unit] = bent * shown * share * (ONE - share)
    for unit in parallel(units):
        share, content = sigmoid(let_in[unit]), tanh(new[unit])
        let_in[unit] = to_cell[unit] * content * share * (ONE - share)
        new[unit] = to_cell[unit] * share * (ONE - content * content)
    for unit in parallel(units):
        share = sigmoid(keep[unit])
        keep[unit] = to_cell[unit] * old_cell[unit] * share * (ONE - share)
        to_cell[unit] *= share


@routine
def consolidate(m: Arrays, k: int, room: Scratch) -> None:
    own, w, units = room.window, m.weights, room.old_cells.shape[1]
    turns = window.read(m.tape, k, own)
    if not turns:
        window.close(m, k)
        return
    inputs, embedded, gates = own.inputs[:turns], room.embedded[:turns], room.gates[:turns]
    multiply(embedded, inputs, w.embed[k])
    multiply(gates, embedded, w.input[k])
    for turn in range(turns):
        state = room.after[turn]
        copy(state, m.start[k] if own.afresh[turn] else room.after[turn - 1] if turn else m.origin[k])
        copy(room.old_cells[turn], state[:units])
        copy(room.old_outputs[turn], state[units:])
        add_product(gates[turn:], room.old_outputs[turn : turn + 1], w.recurrent[k])
        fire(gates[turn], state)
        copy(own.outputs[turn], state[units:])

    window.back_from_loss(m.tape, k, own, w.readout[k], turns)
    to_output, to_cell = room.carried[0], room.carried[1]
    for turn in range(turns - 1, -1, -1):
        if turn + 1 == turns or own.afresh[turn + 1]:
            clear(to_output)
            clear(to_cell)
        else:
            multiply_transposed(room.carried, gates[turn + 1 : turn + 2], w.recurrent[k])
        add_scaled(to_output, ONE, own.outputs[turn])
        _back_through_cell(gates[turn], room.old_cells[turn], room.after[turn], to_output, to_cell)
    multiply_transposed(room.to_embedded, gates, w.input[k])

    update, means, squares = next_update(m.optimiser, k), m.optimiser.means, m.optimiser.squares
    # What enters each matrix and the gradient of what leaves it, in the order of ``Weights``.
    entering = inputs, embedded, room.old_outputs[:turns], own.beliefs[: (turns + 1) // 2]
    leaving = room.to_embedded, gates, gates, own.errors
    for part in range(len(w)):
        descend_matrix(update, w[part][k], means[part][k], squares[part][k], entering[part], leaving[part], own.network)
    window.close(m, k)
