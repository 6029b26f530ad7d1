"""Enumeration against brute force, and the filter, the sampler and the search against enumeration."""

import numpy as np
import pytest
import torch

from tests.helpers import assert_same
from torchsr import UserError
from torchsr.benchmarks.contexts import found_labels, mixture
from torchsr.remapping import ContextFilter, NormalWishart, VonMises, exact_posterior, gibbs_samples, log_joint
from torchsr.remapping.search import best_partition
from torchsr.remapping.seating import in_order_of_appearance
from torchsr.trainers.fit.contexts.search import ALPHA, likelihood_for


def standardised(seed, rows=8, columns=2):
    values = np.random.default_rng(seed).normal(np.arange(rows)[:, None] % 2 * 2, 1, (rows, columns))
    return torch.tensor((values - values.mean(0)) / values.std(0))[None]


def total_variation(samples, exact):
    powers = 8 ** torch.arange(samples.shape[1]).flip(0)
    found = torch.searchsorted(exact.labels @ powers, samples @ powers)
    assert torch.equal(exact.labels[found], samples)
    return float(
        (found.bincount(minlength=len(exact.labels)) / len(samples) - exact.log_probabilities[0].exp()).abs().sum() / 2
    )


def test_enumeration_scores_each_partition_as_log_joint_does():
    likelihood, rows, alphas = (
        NormalWishart(2),
        torch.cat([standardised(0, 6), standardised(1, 6)]),
        torch.tensor([0.1, 3]).double(),
    )
    exact = exact_posterior(likelihood, rows, alphas)
    for k in range(2):
        joints = log_joint(likelihood, rows[k].expand(203, -1, -1), exact.labels, alphas[k])
        assert_same(exact.log_probabilities[k] + exact.log_evidence[k], joints, 1e-9)
    with pytest.raises(UserError, match="12 rows are too many"):
        exact_posterior(likelihood, standardised(0, 12))


@pytest.mark.parametrize(
    ("seed", "alpha"),
    [(0, ALPHA), *(pytest.param(seed, alpha, marks=pytest.mark.slow) for seed in (1, 2, 3) for alpha in (ALPHA, 1.0))],
)
def test_the_filter_and_the_sampler_are_near_the_exact_posterior(seed, alpha):
    likelihood, rows = likelihood_for(2, 0), standardised(seed)
    exact = exact_posterior(likelihood, rows, alpha)
    online = ContextFilter.over(likelihood, 1, alpha, particles=100_000, contexts=8)
    assert total_variation(online.run(rows)[0], exact) < 0.03
    assert_same(online.log_evidence, exact.log_evidence, 1e-3)
    assert_same(online.present()[0].double(), exact.labels[:, -1].bincount(exact.log_probabilities[0].exp()), 5e-3)
    assert total_variation(gibbs_samples(likelihood, rows, alpha, samples=100_000, chains=2000)[0], exact) < 0.03


def test_they_work_on_angles_too():
    likelihood, rows = VonMises(1, [1, 10]), torch.tensor([0.1, 3.0, 6.2, 2.0]).view(1, 4, 1)
    exact = exact_posterior(likelihood, rows, 1.0)
    assert (
        total_variation(ContextFilter.over(likelihood, 1, 1.0, particles=5000, contexts=4).run(rows)[0], exact) < 0.03
    )
    assert total_variation(gibbs_samples(likelihood, rows, 1.0, samples=10_000, chains=1000)[0], exact) < 0.03


def test_the_filter_follows_a_long_sequence_and_a_probe_leaves_no_trace():
    labels = torch.arange(300) // 10 % 3
    rows = (4.0 * labels[:, None] + torch.randn(2, 300, 2, generator=torch.Generator().manual_seed(0)) / 2).double()
    online, yes = (
        ContextFilter.over(NormalWishart(2, 4, 0.05, 4, 1), 2, particles=30, contexts=6),
        torch.ones(2, dtype=torch.bool),
    )
    assert (online.run(rows) == labels).double().mean() > 0.98
    sums = online.sums.clone()
    online.observe(torch.tensor([[4.0, 4], [-9, 20]]), None, yes, yes)
    assert online.present()[0, 1] > 0.9 and online.present()[1, 3:].sum() > 0.9 and torch.equal(online.sums, sums)


def test_with_every_slot_open_rows_join_the_nearest():
    rows = torch.tensor([0.0, 100, 200, 0.1]).view(1, 4, 1)
    assert ContextFilter.over(NormalWishart(1), contexts=2).run(rows).max() == 1
    assert gibbs_samples(NormalWishart(1), rows, contexts=2, samples=5).max() == 1


def test_the_searchs_probabilities_are_the_exact_conditionals():
    likelihood, rows = likelihood_for(2, 0), standardised(3)
    found = best_partition([likelihood], rows[0], rows[0], ALPHA, 0, lambda _: None)
    assert found.log_joint == pytest.approx(float(log_joint(likelihood, rows, found.labels[None], ALPHA)))
    for row in range(8):
        moved = found.labels.repeat(9, 1)
        moved[:, row] = torch.arange(9)
        joints = log_joint(likelihood, rows.expand(9, -1, -1), moved, ALPHA)
        distinct = {
            tuple(labels.tolist()): joint for labels, joint in zip(in_order_of_appearance(moved), joints, strict=True)
        }
        expected = (found.log_joint - torch.stack(list(distinct.values())).logsumexp(0)).exp()
        assert float(found.probabilities[row]) == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("contexts", "columns", "rows"),
    [(1, 3, 300), (2, 1, 40), (5, 2, 300), (8, 5, 600), pytest.param(30, 4, 3000, marks=pytest.mark.slow)],
)
def test_the_search_recovers_a_mixture(contexts, columns, rows):
    values, labels = mixture(0, rows, contexts, columns, apart=12)
    assert (found_labels(values) == in_order_of_appearance(torch.tensor(labels)).numpy()).all()


@pytest.mark.parametrize("contexts", [1, 2])
def test_rounding_opens_no_contexts(contexts):
    values = np.random.default_rng(0).normal(np.arange(3000)[:, None] % contexts * 20, 2).round()
    assert found_labels(values).tolist() == (np.arange(3000) % contexts).tolist()


def test_a_far_context_does_not_hide_two_near_ones():
    labels = np.arange(300) % 3
    assert (
        found_labels(np.random.default_rng(0).normal(np.array([0, 10, 200])[labels, None], 1, (300, 2))) == labels
    ).all()


def test_the_filter_and_the_sampler_make_room_for_any_number_of_contexts():
    truth = torch.arange(20).repeat_interleave(3)
    rows = 10.0 * truth[None, :, None] + 0.01 * torch.arange(60)[None, :, None].remainder(3)
    prior = NormalWishart(1, mean=100, kappa=1e-6, nu=50, scale=0.5)
    for labels in (
        ContextFilter.over(prior, particles=10).run(rows),
        gibbs_samples(prior, rows, samples=10, burn_in=2),
    ):
        assert torch.equal(labels[0].median(0).values, truth)
