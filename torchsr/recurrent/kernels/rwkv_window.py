"""``RWKV.consolidate`` for one agent. Only ``wkv`` runs turn by turn; each matrix meets the whole window at once.

On the way back, ``to_x`` is the gradient of the loss with respect to x.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.activations import exp, sigmoid
from torchsr.core.kernels.jit import index, inline, routine
from torchsr.core.kernels.memory import Experience
from torchsr.core.kernels.networks import Update, descend, descend_matrix, next_update
from torchsr.core.kernels.parallel import parallel
from torchsr.core.kernels.products import add_product, multiply, multiply_transposed
from torchsr.core.kernels.rows import add_scaled, clear, copy, dot, summed
from torchsr.recurrent.kernels import window
from torchsr.recurrent.kernels.rwkv import EPSILON, Weights, attend, mix, norm, square_positive
from torchsr.recurrent.rwkv import RWKV

ONE = np.float32(1)
_PLACE = Weights._fields.index
EMBED, READOUT, KEY, VALUE, GATE, MERGE = map(_PLACE, ("embed", "readout", "key", "value", "gate", "merge"))
CHANNEL_KEY, CHANNEL_VALUE, CHANNEL_GATE = map(_PLACE, ("channel_key", "channel_value", "channel_gate"))
KEY_MIX, CHANNEL_KEY_MIX, CHANNEL_GATE_MIX = map(_PLACE, ("key_mix", "channel_key_mix", "channel_gate_mix"))
INPUT_SCALE, TIME_SCALE, CHANNEL_SCALE, DECAY, BONUS = map(
    _PLACE, ("input_scale", "time_scale", "channel_scale", "decay", "bonus")
)
TO_SHIFT = _PLACE("input_shift") - INPUT_SCALE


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
    entering: np.ndarray
    leaving: np.ndarray
    """[matrix, turn, unit], by the places of ``Weights``. On the way back, ``leaving`` takes its gradient."""
    x: np.ndarray
    now: np.ndarray
    before: np.ndarray
    """[mixing, turn, unit], for time mixing and for channel mixing."""
    sums: np.ndarray
    """Those of ``wkv`` before each turn, and after the last."""
    to_entering: np.ndarray
    to_now: np.ndarray
    gradients: np.ndarray
    """Of the weights that are no matrix, by the places of ``Weights``."""
    spare: np.ndarray


def new_scratch(memory: RWKV) -> Scratch:
    room, units = window.new_scratch(memory), memory.features
    rows = len(room.inputs), units
    shapes = (
        *[(KEY_MIX, *rows)] * 2,
        *[(2, *rows)] * 3,
        (rows[0], 3 * units),
        rows,
        rows,
        (len(Weights._fields), units),
        (2, units),
    )
    return Scratch(room, *(np.zeros(shape, np.float32) for shape in shapes))


@inline
def _past(m: Arrays, k: int, room: Scratch, turn: int, first: int, result: np.ndarray) -> bool:
    """If a turn does not follow another of the window, write its past, from unit ``first`` of a state on."""
    unlinked = room.window.afresh[turn] or turn == 0
    if unlinked:
        copy(result, (m.start if room.window.afresh[turn] else m.origin)[k, first : first + len(result)])
    return bool(unlinked)


@routine
def _forward(m: Arrays, k: int, room: Scratch, turns: int) -> None:
    w, entering, leaving, units = m.weights, room.entering, room.leaving, room.spare.shape[1]
    multiply(leaving[EMBED], room.window.inputs[:turns], w.embed[k])
    norm(room.x[0], leaving[EMBED, :turns], w.input_scale[k, 0], w.input_shift[k, 0])
    for mixing in range(2):
        now, before, scale = room.now[mixing, :turns], room.before[mixing], TIME_SCALE + mixing
        norm(now, room.x[mixing, :turns], w[scale][k, 0], w[scale + TO_SHIFT][k, 0])
        for turn in range(turns):
            if not _past(m, k, room, turn, mixing * units, before[turn]):
                copy(before[turn], now[turn - 1])
        for number in range(3 - mixing):
            matrix, share = _mixed_matrix(mixing, number)
            mix(entering[matrix], before, now, w[share][k, 0])
            multiply(leaving[matrix], entering[matrix, :turns], w[matrix][k])
        for turn in range(0 if mixing else turns):
            _past(m, k, room, turn, 2 * units, room.sums[turn])
            copy(room.sums[turn + 1], room.sums[turn])
            copy(entering[MERGE, turn], leaving[GATE, turn])
            copy(room.x[1, turn], room.x[0, turn])
            attend(
                leaving[KEY, turn],
                leaving[VALUE, turn],
                entering[MERGE, turn],
                room.sums[turn + 1],
                w.decay[k, 0],
                w.bonus[k, 0],
            )
        if not mixing:
            add_product(room.x[1], entering[MERGE, :turns], w.merge[k])
    square_positive(entering[CHANNEL_VALUE], leaving[CHANNEL_KEY, :turns])
    multiply(leaving[CHANNEL_VALUE], entering[CHANNEL_VALUE, :turns], w.channel_value[k])
    for turn in range(turns):
        output, x, gate, value = (
            room.window.outputs[turn],
            room.x[1, turn],
            leaving[CHANNEL_GATE, turn],
            leaving[CHANNEL_VALUE, turn],
        )
        for unit in parallel(units):
            output[unit] = x[unit] + sigmoid(gate[unit]) * value[unit]


@inline
def _mixed_matrix(mixing: int, number: int) -> tuple[int, int]:
    """Return the places of one of a mixing's matrices and of its share of the present input."""
    if mixing:
        return (CHANNEL_GATE, CHANNEL_GATE_MIX) if number else (CHANNEL_KEY, CHANNEL_KEY_MIX)
    return KEY + number, KEY_MIX + number


@routine
def _back_through_norm(
    to_x: np.ndarray, to_result: np.ndarray, x: np.ndarray, scale: np.ndarray, place: int, room: Scratch
) -> None:
    """Add to ``to_x``, and to the gradients of the scale at ``place`` and of its shift."""
    to_scale, standard, to_standard, units = room.gradients[place], room.spare[0], room.spare[1], np.float32(len(scale))
    for turn in range(len(x)):
        own, given, result, mean = x[turn], to_result[turn], to_x[turn], summed(x[turn]) / units
        for unit in parallel(len(scale)):
            standard[unit], to_standard[unit] = own[unit] - mean, given[unit] * scale[unit]
        spread = ONE / math.sqrt(dot(standard, standard) / units + EPSILON)
        level, along = summed(to_standard) / units, dot(to_standard, standard) * spread * spread / units
        add_scaled(room.gradients[place + TO_SHIFT], ONE, given)
        for unit in parallel(len(scale)):
            to_scale[unit] += given[unit] * standard[unit] * spread
        for unit in parallel(len(scale)):
            result[unit] += (to_standard[unit] - level - standard[unit] * along) * spread


@routine
def _back_through_mixing(w: Weights, k: int, room: Scratch, mixing: int, turns: int) -> None:
    """From what left its first matrices back to its x, whose gradient is in the window's ``outputs``."""
    for turn in range(turns):
        clear(room.to_now[turn])
    for number in range(3 - mixing):
        matrix, place = _mixed_matrix(mixing, number)
        share, to_share = w[place][k, 0], room.gradients[place]
        multiply_transposed(room.to_entering, room.leaving[matrix, :turns], w[matrix][k])
        for turn in range(turns):
            given, now, before, to_now = (
                room.to_entering[turn],
                room.now[mixing, turn],
                room.before[mixing, turn],
                room.to_now[turn],
            )
            for unit in parallel(len(share)):
                to_share[unit] += given[unit] * (now[unit] - before[unit])
                to_now[unit] += given[unit] * share[unit]
            to_before = room.to_now[max(turn - 1, 0)]
            for unit in parallel(len(share) if turn and not room.window.afresh[turn] else 0):
                to_before[unit] += given[unit] * (ONE - share[unit])
    scale = TIME_SCALE + mixing
    _back_through_norm(room.window.outputs, room.to_now, room.x[mixing, :turns], w[scale][k, 0], scale, room)


@routine
def _back_through_wkv(decay: np.ndarray, bonus: np.ndarray, room: Scratch, turns: int) -> None:
    """From the gated means, whose gradient is in ``to_entering``. The exponents that guard the sums are constants."""
    units, to_values, to_weights = len(decay), room.spare[0], room.spare[1]
    to_decay, to_bonus = room.gradients[DECAY], room.gradients[BONUS]
    for turn in range(turns - 1, -1, -1):
        if turn + 1 == turns or room.window.afresh[turn + 1]:
            clear(to_values)
            clear(to_weights)
        key, value, gate, given = (
            room.leaving[KEY, turn],
            room.leaving[VALUE, turn],
            room.leaving[GATE, turn],
            room.to_entering[turn],
        )
        values, weights, tops = room.sums[turn], room.sums[turn, units:], room.sums[turn, 2 * units :]
        for unit in parallel(units):
            top, fading, share = max(tops[unit], key[unit] + bonus[unit]), exp(decay[unit]), sigmoid(gate[unit])
            old, new = exp(tops[unit] - top), exp(key[unit] + bonus[unit] - top)
            total = old * weights[unit] + new
            mean, to_sum = (old * values[unit] + new * value[unit]) / total, given[unit] * share / total
            top = max(tops[unit] - fading, key[unit])
            kept, added = exp(tops[unit] - fading - top), exp(key[unit] - top)
            by_bonus = to_sum * new * (value[unit] - mean)
            to_bonus[unit] += by_bonus
            to_decay[unit] -= fading * kept * (to_values[unit] * values[unit] + to_weights[unit] * weights[unit])
            gate[unit] = given[unit] * mean * share * (ONE - share)
            key[unit] = by_bonus + added * (to_values[unit] * value[unit] + to_weights[unit])
            value[unit] = to_sum * new + to_values[unit] * added
            to_values[unit] = to_sum * old + to_values[unit] * kept
            to_weights[unit] = to_weights[unit] * kept - to_sum * mean * old


@routine
def _backward(w: Weights, k: int, room: Scratch, turns: int) -> None:
    leaving, to_x = room.leaving, room.window.outputs
    for place in range(len(room.gradients)):
        clear(room.gradients[place])
    for turn in range(turns):
        given, gate, value = to_x[turn], leaving[CHANNEL_GATE, turn], leaving[CHANNEL_VALUE, turn]
        for unit in parallel(len(given)):
            share = sigmoid(gate[unit])
            gate[unit], value[unit] = given[unit] * value[unit] * share * (ONE - share), given[unit] * share
    multiply_transposed(room.to_entering, leaving[CHANNEL_VALUE, :turns], w.channel_value[k])
    for turn in range(turns):
        given, key = room.to_entering[turn], leaving[CHANNEL_KEY, turn]
        for unit in parallel(len(given)):
            key[unit] = given[unit] * np.float32(2) * max(key[unit], np.float32(0))
    for mixing in range(1, -1, -1):
        _back_through_mixing(w, k, room, mixing, turns)
        for turn in range(turns):
            copy(leaving[MERGE, turn] if mixing else room.to_now[turn], to_x[turn])
            clear(room.to_entering[turn])
        if mixing:
            multiply_transposed(room.to_entering, to_x[:turns], w.merge[k])
            _back_through_wkv(w.decay[k, 0], w.bonus[k, 0], room, turns)
    _back_through_norm(
        room.to_entering, room.to_now, leaving[EMBED, :turns], w.input_scale[k, 0], index(INPUT_SCALE), room
    )


@inline
def _descend(update: Update, m: Arrays, k: int, room: Scratch, turns: int) -> None:
    own = room.window
    for place in range(len(m.weights)):
        weights, means, squares = m.weights[place][k], m.optimiser.means[place][k], m.optimiser.squares[place][k]
        if place >= KEY_MIX:
            descend(update, weights[0], means[0], squares[0], room.gradients[place])
            continue
        entering, leaving = room.entering[place, :turns], room.leaving[place]
        if place == EMBED:
            entering, leaving = own.inputs[:turns], room.to_entering
        elif place == READOUT:
            entering, leaving = own.beliefs[: (turns + 1) // 2], own.errors
        descend_matrix(update, weights, means, squares, entering, leaving, own.network)


@routine
def consolidate(m: Arrays, k: int, room: Scratch) -> None:
    turns = window.read(m.tape, k, room.window)
    if turns:
        _forward(m, k, room, turns)
        window.back_from_loss(m.tape, k, room.window, m.weights.readout[k], turns)
        _backward(m.weights, k, room, turns)
        _descend(next_update(m.optimiser, k), m, k, room, turns)
    window.close(m, k)
