"""Our own exponential, products and draws against the plain way."""

import numpy as np
import pytest
import torch

from torchsr.core.kernels import activations
from torchsr.core.kernels.jit import kernel
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.random import SLAB


def each(numbers, results):
    for i in range(len(numbers)):
        x = numbers[i]
        results[0, i], results[1, i], results[2, i] = activations.exp(x), activations.sigmoid(x), activations.tanh(x)


def test_the_exponential_is_right_to_a_rounding_error_and_saturates():
    numbers = np.concatenate([np.linspace(-87, 88, 100_001), [-1e30, 1e30, np.nan]]).astype(np.float32)
    results, exact = np.empty((3, len(numbers)), np.float32), numbers.astype(np.float64).clip(-87, 88)
    kernel(each)(numbers, results)
    np.testing.assert_allclose(results[0], np.exp(exact), rtol=2.5e-7)
    np.testing.assert_allclose(results[1:], [1 / (1 + np.exp(-exact)), np.tanh(exact)], atol=2.5e-7)


@pytest.mark.parametrize("width", [1, 15, 16, 17, 50, 70, 250])
def test_a_product_of_any_width(width):
    generator = torch.Generator().manual_seed(width)
    rows, matrix = torch.randn(2, 3, 43, generator=generator).relu(), torch.randn(2, 43, width, generator=generator)
    torch.testing.assert_close(product(rows, matrix), rows @ matrix)
    torch.testing.assert_close(product(rows, matrix.mT.contiguous().mT), rows @ matrix)


@pytest.mark.parametrize("size", [1, 7, SLAB, 2 * SLAB + 101])
def test_single_entries_of_a_table_of_draws_are_the_tables(size):
    stream = Population(2, seed=3).stream("table")
    assert torch.equal(stream.entries(torch.arange(size).expand(2, -1), size), stream.table(size))
