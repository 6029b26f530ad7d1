import numba
import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchsr.core.kernels import random as kernels
from torchsr.core.population import Population
from torchsr.core.random import Stream, choose, split_mix


@numba.njit
def kernel_pair(key, counter):
    return kernels.pair(kernels.Stream(key), 0, counter)


def test_the_hash_is_splitmix64():
    """The first outputs of the reference generator from the seed 1234567."""
    bits = split_mix(torch.tensor(1234567), torch.arange(1, 4)).numpy().view(np.uint64)
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@given(st.integers(-(2**63), 2**63 - 1), st.integers(-(2**60), 2**60))
def test_the_kernel_draws_the_same_numbers(key, counter):
    draws = Stream(torch.tensor([key])).pair(torch.tensor([counter]))
    assert [float(draw) for draw in draws] == list(kernel_pair(np.array([key]), counter))


def test_draws_are_uniform_and_unrelated_across_agents_steps_streams_and_seeds():
    def draws(seed=0, first=0, name="act", start=0):
        return Population(200, seed, first).stream(name).pair(torch.arange(start, start + 200).expand(200, -1))

    series = [*draws(), draws(seed=1)[0], draws(first=1)[0], draws(name="world")[0], draws(start=1)[0]]
    series = torch.stack(series).flatten(1).numpy()
    assert all(stats.kstest(one, "uniform").pvalue > 1e-3 for one in series)
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 4 / 200


@given(st.lists(st.sampled_from([0.0, 0.25, 1.0, 3.0]), min_size=1, max_size=6))
def test_choose_gives_each_option_its_share(weights):
    draws = torch.cat([torch.arange(1000) / 1000, torch.tensor([1 - 2.0**-24])])
    weights = torch.tensor(weights)
    shares = choose(weights.expand(len(draws), -1), draws).bincount(minlength=len(weights)) / len(draws)
    expected = weights / weights.sum() if weights.any() else torch.eye(len(weights))[0]
    assert (shares - expected).abs().max() < 0.003
    assert not shares[expected == 0].any()
