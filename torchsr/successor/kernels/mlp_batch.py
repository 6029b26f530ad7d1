"""``MLPHead.consolidate`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels import networks
from torchsr.core.kernels.activations import sigmoid
from torchsr.core.kernels.jit import routine
from torchsr.core.kernels.networks import descend, descend_matrix, next_update
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.products import add_product, multiply_transposed
from torchsr.core.kernels.rows import add_scaled, clear, copy
from torchsr.successor.heads import MLPHead
from torchsr.successor.kernels.mlp import Network, Tape

ONE = np.float32(1)


class Optimiser(NamedTuple):
    rate: np.ndarray
    updates: np.ndarray
    squares: Network
    beta1: float
    beta2: float
    decay: float


class Arrays(NamedTuple):
    weights: Network
    target: Network
    optimiser: Optimiser
    tracking: np.ndarray
    tape: Tape


class Scratch(NamedTuple):
    drives: np.ndarray
    hidden: np.ndarray
    to_hidden: np.ndarray
    errors: np.ndarray
    network: networks.Scratch


def new_scratch(head: MLPHead) -> Scratch:
    rows, (units, symbols) = head.tape.rows, head.weights.all()["output"].shape[1:]
    tables = [np.zeros((rows, width), np.float32) for width in (units, units, units, symbols)]
    return Scratch(tables[0], tables[1], tables[2], tables[3], networks.new_scratch(rows, max(units, symbols)))


@routine
def _descend_bias(
    update: networks.Update, bias: np.ndarray, squares: np.ndarray, errors: np.ndarray, room: np.ndarray
) -> None:
    clear(room)
    for row in range(len(errors)):
        add_scaled(room[: len(bias)], ONE, errors[row])
    descend(update, bias, squares, squares, room)


@routine
def _track(target: np.ndarray, weights: np.ndarray, share: np.float32) -> None:
    for i in parallel_rows(len(target)):
        old, new = target[i], weights[i]
        for j in parallel(len(old)):
            old[j] = new[j] - (ONE - share) * (new[j] - old[j])


@routine
def consolidate(m: Arrays, k: int, room: Scratch) -> None:
    rows, m.tape.length[k] = m.tape.length[k], 0
    if not rows:
        return
    w, squares, update = m.weights, m.optimiser.squares, next_update(m.optimiser, k)
    beliefs, hidden, to_hidden, errors = (
        m.tape.belief[k, :rows],
        room.hidden[:rows],
        room.to_hidden[:rows],
        room.errors[:rows],
    )
    for row in parallel_rows(rows):
        copy(room.drives[row], w.hidden_bias[k, 0])
        copy(errors[row], w.output_bias[k, 0])
    add_product(room.drives, beliefs, w.hidden[k])
    for row in parallel_rows(rows):
        drive, own = room.drives[row], hidden[row]
        for unit in parallel(len(own)):
            own[unit] = drive[unit] * sigmoid(drive[unit])
    add_product(errors, hidden, w.output[k])
    for row in parallel_rows(rows):
        error, target = errors[row], m.tape.target[k, row]
        for symbol in parallel(len(error)):
            error[symbol] = (error[symbol] - target[symbol]) * np.float32(2 / rows)

    multiply_transposed(to_hidden, errors, w.output[k])
    for row in parallel_rows(rows):
        drive, own = room.drives[row], to_hidden[row]
        for unit in parallel(len(own)):
            share = sigmoid(drive[unit])
            own[unit] *= share * (ONE + drive[unit] * (ONE - share))
    descend_matrix(update, w.output[k], squares.output[k], squares.output[k], hidden, errors, room.network)
    descend_matrix(update, w.hidden[k], squares.hidden[k], squares.hidden[k], beliefs, to_hidden, room.network)
    _descend_bias(update, w.output_bias[k, 0], squares.output_bias[k, 0], errors, room.network.gradient[0])
    _descend_bias(update, w.hidden_bias[k, 0], squares.hidden_bias[k, 0], to_hidden, room.network.gradient[0])
    for part in range(len(w)):
        _track(m.target[part][k], w[part][k], m.tracking[k])
