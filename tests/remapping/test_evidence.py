"""The model, against integration, scipy and brute force."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from tests.helpers import assert_same
from torchsr import UserError
from torchsr.benchmarks.contexts import plain_partition_ratio, plain_state_ratios
from torchsr.remapping import (
    Independent,
    NormalWishart,
    PlaceCells,
    VonMises,
    best_rotation,
    log_joint,
    log_prior,
    morph_ratio,
    partition_ratio,
    state_ratio,
)
from torchsr.remapping.posterior import all_partitions
from torchsr.trainers.papers.sanders2020.angles import halves
from torchsr.trainers.papers.sanders2020.lab import AuthorsPrior


def marginal(likelihood, rows):
    return float(likelihood.log_marginal(likelihood.statistics(torch.tensor(rows)[None])))


def test_the_gaussian_marginal_is_the_integral():
    rows = np.array([0.3, -0.4, 1.1])

    def density(mean, precision):
        spread = precision[:, None] ** -0.5
        prior = stats.norm.pdf(mean, 0.2, spread / 0.5**0.5) * stats.gamma.pdf(precision, 3 / 2, scale=2 / 0.7)[:, None]
        return prior * np.prod([stats.norm.pdf(row, mean, spread) for row in rows], 0)

    mean, precision = np.linspace(-15, 15, 1201), np.linspace(1e-9, 30, 1201)
    total = integrate.simpson(integrate.simpson(density(mean, precision), x=mean), x=precision)
    assert marginal(NormalWishart(1, 0.2, 0.5, 3, 0.7), rows[:, None]) == pytest.approx(np.log(total), abs=1e-4)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 999))
def test_the_gaussian_marginal_is_the_chain_of_student_predictives(features, count, seed):
    rows = np.random.default_rng(seed).normal(1, 2, (count, features))
    mean, kappa, nu, scatter, chain = np.full(features, 0.5), 0.3, features + 0.5, 0.7 * np.eye(features), []
    likelihood = NormalWishart(features, 0.5, kappa, nu, 0.7)
    for row in rows:
        freedom = nu - features + 1
        chain.append(stats.multivariate_t(mean, scatter * (kappa + 1) / (kappa * freedom), freedom).logpdf(row))
        scatter = scatter + kappa / (kappa + 1) * np.outer(row - mean, row - mean)
        mean, kappa, nu = (kappa * mean + row) / (kappa + 1), kappa + 1, nu + 1
    assert marginal(likelihood, rows) == pytest.approx(sum(chain), rel=1e-9)
    every = torch.tensor(rows)[None]
    for known, members in ((every[:, :-1], False), (every, True)):
        found = likelihood.log_predictive(likelihood.statistics(known)[:, None], every[:, -1:], members)
        assert float(found) == pytest.approx(chain[-1], rel=1e-7)


def test_the_von_mises_marginal_is_the_integral():
    angles, mean, grid = np.array([0.1, 0.5, 6.0, 0.2]), np.arange(720) * np.pi / 360, np.arange(180)[:, None] + 0.5
    weights = stats.gamma.pdf(grid, 0.51, scale=100)
    total = (weights / weights.sum() * np.prod([stats.vonmises.pdf(y, grid, mean) for y in angles], 0)).sum() / 720
    assert marginal(VonMises(1), angles[:, None]) == pytest.approx(np.log(total), abs=1e-9)


@pytest.mark.parametrize("members", [False, True])
@pytest.mark.parametrize("count", [5, 300], ids=["exact", "interpolated"])
def test_a_mixed_predictive_is_a_difference_of_marginals(count, members):
    likelihood = Independent(NormalWishart(2), VonMises(2))
    rows = torch.tensor(np.random.default_rng(0).normal(0, [1, 2, 0.2, 2], (1, count, 4)))
    known, each = (
        likelihood.statistics(rows if members else rows[:, :4])[:, None],
        likelihood.statistics(rows[:, :, None]),
    )
    before = known - each * members
    expected = likelihood.log_marginal(before + each) - likelihood.log_marginal(before)
    assert_same(likelihood.log_predictive(known, rows, members)[:, 0], expected, 1e-8 if count == 5 else 2e-3)


def test_the_prior_sums_to_one_and_is_the_product_of_its_seatings():
    labels, alphas = all_partitions(8), torch.tensor([[1e-10], [0.1], [7.0]], dtype=torch.float64)
    assert len(labels.unique(dim=0)) == 4140
    assert_same(log_prior(labels, alphas).exp().sum(1), torch.ones(3).double(), 1e-12)
    assert float(log_prior([[4, 4, 9, 4]], 0.5).exp()) == pytest.approx(1 / 1.5 * 0.5 / 2.5 * 2 / 3.5)


def test_the_ratios_are_those_of_a_plain_loop_for_every_animal_and_alpha():
    rng, likelihood, labels = np.random.default_rng(0), NormalWishart(3), np.array([0, 1, 1, 0, 1])
    rows, probes, alphas = rng.normal(size=(3, 5, 3)), rng.normal(size=(3, 3)), torch.tensor([[0.1], [1.0]]).double()
    states, partitions = (
        state_ratio(likelihood, rows, probes[None], alphas),
        partition_ratio(likelihood, rows, labels[None], alphas),
    )
    assert states[0].numpy() == pytest.approx(np.array([plain_state_ratios(own, probes) for own in rows]))
    assert partitions[0].numpy() == pytest.approx([plain_partition_ratio(own, labels) for own in rows])
    for ratios in (states, partitions):
        assert (ratios[0] - ratios[1]).numpy() == pytest.approx(np.log(10))


def test_the_morph_ratio_sums_its_five_hypotheses():
    likelihood, rows, split = NormalWishart(1), np.array([[[-1.0], [0.9], [-0.7], [1.2], [0.1]]]), [0, 1, 0, 1]
    masses = []
    for labels in ([0] * 4, split):
        choices = [float(log_joint(likelihood, rows, [[*labels, k]])) for k in range(max(labels) + 2)]
        masses.append(float(log_joint(likelihood, rows[:, :4], [labels]).exp()) * special.softmax(choices))
    expected = np.log(sum(mass[0] for mass in masses) / sum(mass[1:].sum() for mass in masses))
    assert float(morph_ratio(likelihood, rows[:, :4], [split], rows[:, 4:])) == pytest.approx(expected)


def test_the_best_rotation_undoes_a_common_turn():
    rows = np.random.default_rng(0).normal([0, 2, 4], 0.05, (2, 30, 3))
    found = best_rotation(VonMises(3), rows, np.array([[[1.0, 3, 5], [-2, 0, 2]]]))
    assert found.numpy() == pytest.approx(np.array([[1, -2]] * 2), abs=0.03)
    assert halves(np.array([[0.1, 3.0, 6.2, 3.3]])).tolist() in ([[0, 1, 0, 1]], [[1, 0, 1, 0]])


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (5, 50), (200, 50), (6, 3)])
def test_constant_columns_one_row_and_many_features_are_finite(shape):
    rows = np.random.default_rng(0).normal(size=(1, *shape))
    rows[..., 0] = 7
    for likelihood, data in itertools.product(
        (NormalWishart(shape[1]), VonMises(shape[1])), (rows, 0 * rows, 1e9 + rows)
    ):
        assert state_ratio(likelihood, data, data[:, :1]).isfinite().all()
        assert partition_ratio(likelihood, data, np.arange(shape[0])[None] % 2).isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NormalWishart(4, nu=0.02), "nu = 0.02 is an improper prior for 4 features"),
        (lambda: NormalWishart(1, kappa=0), "kappa = 0"),
        (lambda: log_prior([[0]], -1), "alpha = -1"),
        (lambda: log_joint(NormalWishart(2), np.zeros((5, 2)), [[0] * 5]), r"shape \[5, 2\]"),
        (lambda: log_joint(NormalWishart(1), [[[0.0], [np.nan]]], [[0, 0]]), r"rows\[0, 1, 0\] is nan"),
        (lambda: log_joint(NormalWishart(1), np.zeros((1, 3, 1)), [0, 0, 1]), r"labels .* shape \[3\]"),
        (lambda: log_joint(NormalWishart(1), np.zeros((3, 1, 1)), [[0]], torch.ones(2)), "2 values for 3 animals"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(UserError, match=message):
        call()


def test_the_authors_prior_is_the_librarys_for_one_feature_only():
    rows = np.random.default_rng(0).normal(size=(6, 2))
    assert marginal(AuthorsPrior(1), rows[:, :1]) == pytest.approx(marginal(NormalWishart(1), rows[:, :1]))
    assert abs(marginal(AuthorsPrior(2), rows) - marginal(NormalWishart(2), rows)) > 1


@pytest.mark.parametrize("ratio", [6, -0.5, 0, -8])
def test_cells_follow_the_beta_distribution(ratio):
    cells, beta = PlaceCells(cells=20_000), stats.beta(1 + max(-ratio, 0), 1 + max(ratio, 0))
    exact = np.diff(beta.cdf([0, 0.15, 0.85, 1]))
    assert PlaceCells.expected_shares(ratio)[0].numpy() == pytest.approx(exact)
    assert cells.shares(ratio)[0].numpy() == pytest.approx(exact, abs=0.015)
    assert stats.kstest(cells.modulation(ratio)[0], beta.cdf).pvalue > 0.001


def test_fields_keep_their_place_until_they_remap_completely():
    cells = PlaceCells(cells=1000)
    before, after = (cells.rate_maps(ratio)[0].flatten(1).max(1) for ratio in (None, -3.0))
    modulation = cells.modulation(-3.0)[0]
    stays, lower = modulation <= 0.85, before.values.minimum(after.values) / before.values.maximum(after.values)
    assert (before.indices == after.indices)[stays].all() and (before.indices != after.indices)[
        ~stays
    ].float().mean() > 0.95
    assert_same(1 - lower[stays], modulation[stays])
    assert cells.correlation(50.0) > 0.99 and abs(cells.correlation(-50.0)) < 0.05


def test_the_kernels_agree_with_torch_with_a_prior_per_animal():
    likelihood = NormalWishart(3, *torch.tensor([[0, 1], [0.1, 2], [2.5, 9], [0.3, 4]]))
    rows, labels = torch.randn(2, 7, 3, generator=torch.Generator().manual_seed(0)).double(), [[0, 1, 0, 2, 1, 1, 0]]
    by_torch = partition_ratio(likelihood, rows.clone().requires_grad_(), labels)
    assert by_torch.requires_grad
    assert_same(partition_ratio(likelihood, rows, labels), by_torch.detach(), 1e-9)
