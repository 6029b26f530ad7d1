"""``MLPHead`` for one agent, with the functions of ``linear.py``. Its batches of training come between stretches."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import sigmoid
from torchsr.core.kernels.jit import apart, inline, routine
from torchsr.core.kernels.memory import next_row
from torchsr.core.kernels.parallel import parallel, parallel_rows
from torchsr.core.kernels.products import add_product
from torchsr.core.kernels.rows import copy, dot
from torchsr.successor.heads import MLPHead


class Network(NamedTuple):
    hidden: np.ndarray
    hidden_bias: np.ndarray
    output: np.ndarray
    output_bias: np.ndarray


class Tape(NamedTuple):
    belief: np.ndarray
    target: np.ndarray
    length: np.ndarray


class Arrays(NamedTuple):
    target: Network
    tape: Tape


class Scratch(NamedTuple):
    beliefs: np.ndarray
    hidden: np.ndarray
    outputs: np.ndarray


def new_scratch(head: MLPHead, depth: int, rows: int) -> Scratch:
    weights = head.target.all()
    widths = (*weights["hidden"].shape[1:], weights["output"].shape[2])
    return Scratch(*(np.zeros((rows, width), np.float32) for width in widths))


@inline
def begin(m: Arrays, k: int, room: Scratch) -> None:
    pass


@apart
def judge(
    m: Arrays,
    k: int,
    room: Scratch,
    states: np.ndarray,
    rows: np.ndarray,
    rewards: np.ndarray,
    worths: np.ndarray,
    features: np.ndarray,
) -> None:
    network, count = m.target, len(rows)
    for number in parallel_rows(count):
        copy(room.beliefs[number], states[rows[number], : room.beliefs.shape[1]])
        copy(room.hidden[number], network.hidden_bias[k, 0])
        copy(room.outputs[number], network.output_bias[k, 0])
    add_product(room.hidden, room.beliefs[:count], network.hidden[k])
    for number in parallel_rows(count):
        hidden = room.hidden[number]
        for unit in parallel(len(hidden)):
            hidden[unit] *= sigmoid(hidden[unit])
    add_product(room.outputs, room.hidden[:count], network.output[k])
    for number in parallel_rows(count):
        output, row = room.outputs[number], rows[number]
        for symbol in parallel(len(output)):
            output[symbol] = max(output[symbol], np.float32(0))
        worths[row] = dot(output, rewards)
        if row < len(features):
            copy(features[row], output)


@routine
def learn(m: Arrays, k: int, room: Scratch, state: np.ndarray, answer: np.ndarray, target: np.ndarray) -> None:
    row = next_row(m.tape.length, k, m.tape.belief.shape[1])
    copy(m.tape.belief[k, row], state[: m.tape.belief.shape[2]])
    copy(m.tape.target[k, row], target)
