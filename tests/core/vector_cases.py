"""Every operation on vectors as one kernel, beside numpy's answers. It serves a CPU and each team of a GPU."""

import functools

import numpy as np

from torchsr.core.kernels import vectors
from torchsr.core.kernels.activations import exp
from torchsr.core.kernels.jit import routine
from torchsr.core.kernels.vector_type import vector_kind

KINDS = [(np.float32, 16), (np.float32, 24), (np.float32, 4), (np.float32, 7), (np.float64, 16), (np.float64, 32)]
ROWS, NUMBERS = 8, 7


@functools.cache
def operations(dtype, width):
    kind = vector_kind(dtype, width)

    @routine
    def apply(given, rows, numbers):
        a = vectors.load_anywhere(given, (0, 0), kind)
        b = vectors.load_anywhere(given, (1, 0), kind)
        vectors.store_anywhere(rows, (0, 0), (a + b) * (a - b) / vectors.splat(3, kind))
        vectors.store_anywhere(rows, (1, 0), vectors.fma(2, a, b))
        vectors.store_anywhere(rows, (2, 0), vectors.maximum(a, b))
        vectors.store_anywhere(rows, (3, 0), vectors.where_above(a, 0, b))
        vectors.store_anywhere(rows, (4, 0), vectors.where_equal(vectors.maximum(a, b), a, b))
        vectors.store_anywhere(rows, (5, 0), vectors.plus_one_hot(a, width + 2, 3))
        vectors.store_anywhere(rows, (6, 0), vectors.last_lanes(a, 3))
        vectors.store_anywhere(rows, (7, 0), exp(a))
        numbers[0], numbers[1], numbers[2], numbers[3] = vectors.totals(a, b, a * b, a + b)
        numbers[4] = vectors.total(a * b)
        numbers[5] = vectors.largest(a)
        numbers[6] = vectors.nonzero_lanes(vectors.where_above(a, 0, a)) % 1_000_003

    return apply


def arrays(dtype, width):
    """The rows have a spare column, which no store may reach."""
    given = np.random.default_rng(width).normal(0, 5, (2, width)).astype(dtype)
    return given, np.zeros((ROWS, width + 1), dtype), np.zeros(NUMBERS, dtype)


def by_halves(row):
    """Sum in the documented order: the parts in turn, and then halves."""
    parts = row.reshape(-1, np.gcd(len(row), 16))
    sums = parts[0]
    for part in parts[1:]:
        sums = sums + part
    while len(sums) > 1:
        sums = np.add(*np.split(sums, 2))
    return sums[0]


def assert_right(given, rows, numbers):
    a, b = given
    lane = np.arange(len(a))
    exact = [
        (a + b) * (a - b) / 3,
        2 * a + b,
        np.maximum(a, b),
        np.where(a > 0, b, 0),
        np.where(a >= b, b, 0),
        a + (lane == len(a) - 1),
        np.where(lane >= len(a) - 3, a, 0),
    ]
    np.testing.assert_array_equal(rows[:-1, :-1], exact)
    np.testing.assert_allclose(rows[-1, :-1], np.exp(a.astype(np.longdouble)), rtol=2 * np.finfo(a.dtype).eps)
    assert not rows[:, -1].any()
    sums = [by_halves(row) for row in (a, b, a * b, a + b, a * b)]
    np.testing.assert_array_equal(numbers, [*sums, a.max(), (1 << lane[a > 0]).sum() % 1_000_003])
