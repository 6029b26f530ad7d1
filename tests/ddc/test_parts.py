"""Features, regressions and dreams, each against something independent."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.helpers import assert_same, configure
from torchsr.core.products import times
from torchsr.ddc.regression import bounded, ridge, spectral_radius


def memory_of(env=None, **settings):
    return configure("ddc", {"name": "noisy-box", **(env or {})}, settings=settings).build(0, 1, None)[1].memory


def test_psi_is_a_gaussian_cut_at_the_wall_and_divided_by_its_sum():
    basis, point = memory_of().basis, torch.tensor([0.45, 0.2]).view(1, 2, 1)
    heights = torch.tensor(stats.multivariate_normal([0.45, 0.2], 0.08**2).pdf(basis.centres[0].T)).float()
    heights[basis.centres[0, 0] > 0.5] = 0
    assert_same(basis.encode(point)[0, :, 0], heights / heights.sum(), 1e-5)
    assert memory_of(cuts=[]).basis.encode(point)[0, basis.centres[0, 0] > 0.5].sum() > 0.2
    under = basis.encode(torch.tensor([0.45, -0.3]).view(1, 2, 1))
    assert under[0, basis.centres[0, 0] > 0.5].sum() == 0


def test_every_point_has_a_code_even_within_a_wall_or_far_away():
    basis = memory_of({"maze": "S####\n.####\n....G"}).basis
    points = torch.tensor([[0.7, 50, 0.1], [0.5, -50, 0.1]])[None]
    for codes in (basis.encode(points), basis.sense(points)):
        assert_same(codes.sum(1), torch.ones(1, 3))
    assert not ((basis.centres[0, 0] > 0.2) & (basis.centres[0, 1] > 0.2)).any()


def test_the_mean_position_is_read_from_a_code():
    basis = memory_of().basis
    assert (basis.locate(basis.on_lattice()) - basis.lattice).square().sum(1).mean().sqrt() < 0.01


@pytest.mark.parametrize("towards_identity", [False, True])
def test_ridge_is_least_squares_with_extra_rows(towards_identity):
    x, y = np.random.default_rng(0).random((2, 40, 5))
    pull = np.sqrt(0.3 * (x**2).sum(0).mean()) * np.eye(5)
    expected = np.linalg.lstsq(np.vstack([x, pull]), np.vstack([y, pull * towards_identity]))[0].T
    found = ridge(torch.tensor(x.T @ x)[None], torch.tensor(y.T @ x)[None], 0.3, towards_identity)
    assert found[0].numpy() == pytest.approx(expected, abs=1e-6)
    nothing = torch.zeros(1, 5, 5)
    assert torch.equal(ridge(nothing, nothing, 0.3, towards_identity)[0], torch.eye(5) * towards_identity)


@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_the_spectral_radius_is_numpys_and_is_kept_within_one(seed, scale):
    matrix = (scale * torch.randn(1, 6, 6, generator=torch.Generator().manual_seed(seed))).float()
    radius = abs(np.linalg.eigvals(matrix[0].double().numpy())).max()
    assert float(spectral_radius(matrix)) == pytest.approx(radius, rel=1e-4)
    assert abs(np.linalg.eigvals(bounded(matrix)[0][0].numpy())).max() == pytest.approx(min(radius, 1), rel=1e-3)


@pytest.mark.parametrize(("agents", "columns"), [(1, 1), (1, 400), (2, 400)])
def test_times_is_the_matrix_product(agents, columns):
    matrix, other = torch.rand(agents, 70, 90)[:, 3:], torch.rand(agents, columns, 90).mT
    assert_same(times(matrix, other), (matrix.double() @ other.double()).float())


def test_dreams_follow_the_agents_own_dynamics_and_noise_and_not_the_worlds():
    memory = memory_of({"walls": []}, first_noise=0.03)
    x, y = memory.basis.centres[0]
    memory.dynamics[0] = ((x[:, None] - (x + 1 / 9).clamp(max=1)).abs() + (y[:, None] - y).abs() < 1e-3).float()
    dream = memory.dreamer().dream(torch.ones(1, dtype=torch.int64), 4000, 2)
    places = memory.basis.locate(dream.codes)[0]
    start, end = places.chunk(2, 1)
    inside = ((start - 0.45).abs() < 0.25).all(0)
    assert (end - start)[:, inside].mean(1).tolist() == pytest.approx([1 / 9, 0], abs=0.01)
    assert float((dream.observations[0] - places).std()) == pytest.approx(0.03, rel=0.1)
    assert stats.chisquare(np.histogram(start[1], 4, (0, 1))[0]).pvalue > 0.001


def test_a_dream_picks_each_point_in_proportion_to_its_weight():
    dreamer, weights = memory_of(dream_grid=3, grid=2).dreamer(), torch.tensor([0, 1, 0, 0, 2, 1, 0, 4, 0.0])
    dreamer.running[0, 2], dreamer.running[0, 3] = weights.cumsum(0), 0
    draws = torch.arange(72)[None] / 72
    assert torch.equal(dreamer._next(torch.full((1, 72), 2), draws)[0].bincount(minlength=9), 9 * weights.long())
    assert set(dreamer._next(torch.full((1, 72), 3), draws)[0].tolist()) == set(range(9))
