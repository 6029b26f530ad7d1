"""``RWKV`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import exp, sigmoid
from torchsr.core.kernels.jit import apart, index, inline, routine
from torchsr.core.kernels.memory import Experience
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.products import add_product, multiply
from torchsr.core.kernels.rows import copy, dot, summed
from torchsr.recurrent.kernels.base import (
    Scratch,
    given_not,
    imagine,
    learn,
    observe,
    present,
    state_size,
    tile,
    with_cell,
)
from torchsr.recurrent.rwkv import RWKV

__all__ = ["given_not", "imagine", "learn", "observe", "present", "state_size"]

EPSILON = np.float32(1e-5)  # that of torch's layer_norm


class Weights(NamedTuple):
    embed: np.ndarray
    readout: np.ndarray
    key: np.ndarray
    value: np.ndarray
    gate: np.ndarray
    merge: np.ndarray
    channel_key: np.ndarray
    channel_value: np.ndarray
    channel_gate: np.ndarray
    key_mix: np.ndarray
    value_mix: np.ndarray
    gate_mix: np.ndarray
    channel_key_mix: np.ndarray
    channel_gate_mix: np.ndarray
    input_scale: np.ndarray
    time_scale: np.ndarray
    channel_scale: np.ndarray
    input_shift: np.ndarray
    time_shift: np.ndarray
    channel_shift: np.ndarray
    decay: np.ndarray
    bonus: np.ndarray


class Arrays(NamedTuple):
    weights: Weights
    state: np.ndarray
    start: np.ndarray
    tape: Experience


class Cell(NamedTuple):
    x: np.ndarray
    now: np.ndarray
    before: np.ndarray
    mixed: np.ndarray
    key: np.ndarray
    value: np.ndarray
    gate: np.ndarray


def new_scratch(memory: RWKV, rows: int) -> Scratch:
    return with_cell(Cell(*(np.zeros((rows, memory.features), np.float32) for _ in Cell._fields)), memory, rows)


@apart
def norm(result: np.ndarray, rows: np.ndarray, scale: np.ndarray, shift: np.ndarray) -> None:
    for row in range(len(rows)):
        x, own, units = rows[row], result[row], np.float32(len(scale))
        mean = summed(x) / units
        for unit in parallel(len(own)):
            own[unit] = x[unit] - mean
        spread = np.float32(1) / math.sqrt(dot(own, own) / units + EPSILON)
        for unit in parallel(len(own)):
            own[unit] = own[unit] * spread * scale[unit] + shift[unit]


@routine
def _shift(own: Cell, states: np.ndarray, first: int) -> None:
    """Take the turn before's input from the states' units from ``first`` on, and leave this turn's there."""
    for row in range(len(states)):
        kept = states[row, first : first + own.now.shape[1]]
        copy(own.before[row], kept)
        copy(kept, own.now[row])


@routine
def mix(result: np.ndarray, before: np.ndarray, now: np.ndarray, share: np.ndarray) -> None:
    for row in range(len(now)):
        mixed, old, new = result[row], before[row], now[row]
        for unit in parallel(len(share)):
            mixed[unit] = old[unit] + share[unit] * (new[unit] - old[unit])


@inline
def _mixed(result: np.ndarray, own: Cell, count: int, share: np.ndarray, matrix: np.ndarray) -> None:
    mix(own.mixed, own.before, own.now[:count], share)
    multiply(result, own.mixed[:count], matrix)


@routine
def square_positive(result: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(rows)):
        squares, own = result[row], rows[row]
        for unit in parallel(len(own)):
            squares[unit] = own[unit] * max(own[unit], np.float32(0))


@routine
def attend(
    key: np.ndarray, value: np.ndarray, gate: np.ndarray, sums: np.ndarray, decay: np.ndarray, bonus: np.ndarray
) -> None:
    """``wkv``. It leaves the gated mean in ``gate``."""
    values, weights, tops = sums, sums[len(key) :], sums[2 * len(key) :]
    for unit in parallel(len(key)):
        top = max(tops[unit], key[unit] + bonus[unit])
        old, new = exp(tops[unit] - top), exp(key[unit] + bonus[unit] - top)
        gate[unit] = sigmoid(gate[unit]) * ((old * values[unit] + new * value[unit]) / (old * weights[unit] + new))
    for unit in parallel(len(key)):
        past = tops[unit] - exp(decay[unit])
        top = max(past, key[unit])
        old, new = exp(past - top), exp(key[unit] - top)
        values[unit], weights[unit], tops[unit] = old * values[unit] + new * value[unit], old * weights[unit] + new, top


@apart
def turn(m: Arrays, k: int, room: Scratch, count: int, acting: bool) -> None:
    own, w, states, units = room.cell, m.weights, room.states[:count], room.cell.x.shape[1]
    for row in range(count * acting):
        tile(room.inputs[row], room.actions[row])
    multiply(own.now, room.inputs[:count], w.embed[k])
    norm(own.x, own.now[:count], w.input_scale[k, 0], w.input_shift[k, 0])

    norm(own.now, own.x[:count], w.time_scale[k, 0], w.time_shift[k, 0])
    _shift(own, states, index(0))
    _mixed(own.key, own, count, w.key_mix[k, 0], w.key[k])
    _mixed(own.value, own, count, w.value_mix[k, 0], w.value[k])
    _mixed(own.gate, own, count, w.gate_mix[k, 0], w.gate[k])
    for row in range(count):
        attend(own.key[row], own.value[row], own.gate[row], states[row, 2 * units :], w.decay[k, 0], w.bonus[k, 0])
    add_product(own.x, own.gate[:count], w.merge[k])

    norm(own.now, own.x[:count], w.channel_scale[k, 0], w.channel_shift[k, 0])
    _shift(own, states, units)
    _mixed(own.key, own, count, w.channel_key_mix[k, 0], w.channel_key[k])
    _mixed(own.gate, own, count, w.channel_gate_mix[k, 0], w.channel_gate[k])
    square_positive(own.mixed, own.key[:count])
    multiply(own.value, own.mixed[:count], w.channel_value[k])
    for row in range(count):
        output, x, gate, value = states[row, 5 * units :], own.x[row], own.gate[row], own.value[row]
        for unit in parallel(units):
            output[unit] = x[unit] + sigmoid(gate[unit]) * value[unit]
