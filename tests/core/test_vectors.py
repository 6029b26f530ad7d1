"""The vector type on a CPU. ``tests/gpu/test_teams.py`` has the same for teams."""

import numba
import numpy as np
import pytest

from tests.core import vector_cases
from torchsr.core.kernels import vectors
from torchsr.core.kernels.activations import exp


@pytest.mark.parametrize(("dtype", "width"), vector_cases.KINDS)
def test_vectors_of_any_float_type_and_width_give_numpys_answers(dtype, width):
    apply = vector_cases.operations(dtype, width)
    arrays = vector_cases.arrays(dtype, width)
    numba.njit(lambda *arrays: apply(*arrays))(*arrays)
    vector_cases.assert_right(*arrays)


@pytest.mark.parametrize(("dtype", "highest"), [(np.float32, 87), (np.float64, 708)])
def test_the_exponential_of_a_vector_is_that_of_its_numbers(dtype, highest):
    @numba.njit
    def both_ways(numbers, results):
        for first in range(0, len(numbers), 16):
            vectors.store_anywhere(results, (0, first), exp(vectors.load_anywhere(numbers, (first,))))
        for entry in range(len(numbers)):
            results[1, entry] = exp(numbers[entry])

    numbers = np.linspace(-highest, highest, 1 << 16, dtype=dtype)
    results = np.empty((2, len(numbers)), dtype)
    both_ways(numbers, results)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], np.exp(numbers.astype(np.longdouble)), rtol=2 * np.finfo(dtype).eps)


def test_a_vector_cannot_be_stored_among_numbers_of_another_type():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda row: vectors.store(row, (0,), vectors.splat(1)))(np.zeros(16))
