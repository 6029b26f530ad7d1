"""``Features`` and ``DDC.observe`` for one agent."""

import math
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.arena import crosses
from torchsr.core.kernels.jit import inline, routine
from torchsr.core.kernels.parallel import parallel, parallel_rows, team_sum
from torchsr.core.kernels.rows import copy, dot, summed
from torchsr.ddc.features import NEGLIGIBLE
from torchsr.ddc.memory import LARGEST_NORM, LEAST_CHANCE
from torchsr.ddc.recognition import LIMIT, NO_COINCIDENCE

ZERO = np.float32(0)
HIDDEN, NOTHING = np.float32(-1e30), np.float32(np.log(NEGLIGIBLE))  # as exponents


class Basis(NamedTuple):
    centres: np.ndarray
    cuts: np.ndarray
    width: np.ndarray
    sensory_width: np.ndarray
    mean: np.ndarray
    moments: np.ndarray
    middle: np.ndarray


class Network(NamedTuple):
    weights: np.ndarray


class Arrays(NamedTuple):
    basis: Basis
    recognition: Network
    dynamics: np.ndarray
    shifts: np.ndarray
    report: np.ndarray
    code: np.ndarray
    last_code: np.ndarray
    prior: np.ndarray
    seen: np.ndarray
    age: np.ndarray


@inline
def _exponents(basis: Basis, k: int, x: np.float32, y: np.float32, width: np.float32, code: np.ndarray) -> None:
    scale = np.float32(-0.5) / (width * width)
    for feature in parallel(len(code)):
        right, up = basis.centres[k, 0, feature] - x, basis.centres[k, 1, feature] - y
        code[feature] = scale * (right * right + up * up)


@routine
def _softmax(code: np.ndarray) -> None:
    top, total = HIDDEN, ZERO
    for feature in range(len(code)):
        top = max(top, code[feature])
    for feature in parallel(len(code)):
        code[feature] = math.exp(code[feature] - top) if code[feature] - top > NOTHING else ZERO
    for feature in range(len(code)):
        total += code[feature]
    for feature in parallel(len(code)):
        share = code[feature] / total
        code[feature] = share if share > np.float32(NEGLIGIBLE) else ZERO


@inline
def encode(basis: Basis, k: int, x: np.float32, y: np.float32, code: np.ndarray) -> None:
    inside_x = min(max(x, ZERO), basis.middle[0, 0] + basis.middle[0, 0])
    inside_y = min(max(y, ZERO), basis.middle[1, 0] + basis.middle[1, 0])
    _exponents(basis, k, x, y, basis.width[k], code)
    hidden = 0
    for feature in parallel(len(code)):
        if crosses(basis.cuts[k], inside_x, inside_y, basis.centres[k, 0, feature], basis.centres[k, 1, feature]):
            code[feature] = HIDDEN
            hidden += 1
    if team_sum(hidden) == len(code):
        _exponents(basis, k, x, y, basis.width[k], code)
    _softmax(code)


@routine
def _shift(shifts: np.ndarray, code: np.ndarray, heading: np.float32, prior: np.ndarray, weights: np.ndarray) -> None:
    count = len(code)
    for feature in parallel(count):
        weights[feature] = max(code[feature], np.float32(LEAST_CHANCE))
    total = summed(weights)
    right, up = math.cos(heading) / total, math.sin(heading) / total
    for feature in parallel_rows(count):
        prior[feature] += right * dot(shifts[feature, :count], weights) + up * dot(shifts[feature, count:], weights)


@routine
def _keep_sound(code: np.ndarray, sizes: np.ndarray) -> None:
    for feature in parallel(len(code)):
        sizes[feature] = abs(code[feature])
    if summed(sizes) > np.float32(LARGEST_NORM):
        for feature in parallel(len(code)):
            code[feature] = max(code[feature], np.float32(LEAST_CHANCE))
        total = summed(code)
        for feature in parallel(len(code)):
            code[feature] /= total


@inline
def observe(
    m: Arrays, k: int, x: np.float32, y: np.float32, heading: np.float32, first: bool | np.bool_, inputs: np.ndarray
) -> None:
    count, code = m.dynamics.shape[1], m.code[k, :, 0]
    sensed, prior, joint = inputs[:count], inputs[count : 2 * count], inputs[2 * count :]
    _exponents(m.basis, k, x, y, m.basis.sensory_width[k], sensed)
    _softmax(sensed)
    for feature in parallel_rows(count):
        prior[feature] = m.basis.mean[k, feature, 0] if first else dot(m.dynamics[k, feature], code)
    if m.shifts.shape[1] and not first:
        _shift(m.shifts[k], code, heading, prior, joint)
    for feature in parallel(count):
        joint[feature] = max(prior[feature], ZERO) * sensed[feature]
    total = ZERO
    for feature in range(count):
        total += joint[feature]
    for feature in parallel(count):
        joint[feature] /= max(total, np.float32(NO_COINCIDENCE))
    copy(m.last_code[k, :, 0], code)
    copy(m.prior[k, :, 0], prior)
    for feature in parallel_rows(count):
        code[feature] = min(max(dot(m.recognition.weights[k, feature], inputs), np.float32(-LIMIT)), np.float32(LIMIT))
    _keep_sound(code, joint)
    m.seen[k, 0, 0], m.seen[k, 1, 0] = x, y
    m.age[k] = 0 if first else m.age[k] + 1
