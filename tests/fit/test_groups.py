"""Hierarchical fits, differences between groups, and model frequencies."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import expit, logsumexp

import torchsr
from tests.fit.common import plain_task
from tests.trainers.test_compare import rows_of
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.fit.data import Choices, Cohort
from torchsr.fit.estimation import Estimator
from torchsr.fit.fits import settings_of
from torchsr.fit.groups import between_estimates
from torchsr.fit.hierarchy import pool
from torchsr.fit.models import Model
from torchsr.fit.selection import select_model
from torchsr.fit.setup import Setup


def test_with_decisive_evidence_group_selection_is_a_beta_posterior():
    found = select_model(np.array([[0, -100.0]] * 7 + [[-100.0, 0]] * 2), np.random.default_rng(0))
    alike = 0.5**9 / (0.5**9 + integrate.quad(lambda r: r**7 * (1 - r) ** 2, 0, 1)[0])
    exceeds = stats.beta(8, 3).sf(0.5)
    assert [part[0] for part in found] == pytest.approx([8 / 11, exceeds, (1 - alike) * exceeds + alike / 2], abs=0.003)


def test_a_pooled_habit_is_the_logistic_normal_model_that_quadrature_fits():
    rng, task, trials = np.random.default_rng(0), plain_task(1, 2), 60
    stayed = rng.random((200, trials)) < expit(rng.normal(0.8, 0.7, (200, 1)))
    actions, stays = np.c_[np.zeros(200), (~stayed).cumsum(1) % 2], stayed.sum(1, keepdims=True)
    cohort = Cohort.of((Choices.of([(0, a, -1, 0, n, n, 0, 1, 1) for n, a in enumerate(own)]) for own in actions), task)
    pooled = pool(Estimator(cohort, None, 0, 1)(Model("habits", Setup(task))), np.zeros(200, int))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def loss(prior):
        odds = prior[0] + prior[1] * nodes
        return -logsumexp(stays * odds - trials * np.logaddexp(0, odds), 1, weights / weights.sum()).sum()

    best = optimize.minimize(loss, [0.5, 0.5])
    assert [pooled.prior.means.item(), pooled.prior.spreads.item()] == pytest.approx(best.x, abs=0.03)
    curvature = optimize.approx_fprime(best.x, lambda prior: optimize.approx_fprime(prior, loss, 1e-4), 1e-4)
    assert pooled.prior.errors.item() == pytest.approx(np.sqrt(np.linalg.inv(curvature)[0, 0]), rel=0.15)
    assert pooled.bic.sum() == pytest.approx(2 * (best.fun + 200 * np.log(2)) + 2 * np.log(200 * 61), abs=3)


def test_the_interval_of_a_difference_covers_it_and_ignores_a_wild_estimate():
    rng = np.random.default_rng(0)
    found = np.array(
        [
            between_estimates(np.append(rng.normal(size=14), 1e9), np.append(rng.normal(2, size=14), 1e9))
            for _ in range(1000)
        ]
    )
    assert 0.94 < ((found[:, 1] < 2) & (found[:, 2] > 2)).mean() < 0.995 and np.abs(found).max() < 10
    assert np.isnan(between_estimates(np.zeros(2), np.ones(2)).low)


def test_pooling_recovers_w_better_and_two_groups_differ_in_it_alone(home):
    truth = np.random.default_rng(0).uniform(0, 0.4, 40) + np.repeat([0, 0.6], 20)
    table = two_step_table(truth).assign(group=lambda own: np.where(own.subject < 20, "patients", "controls"))
    errors = []
    for hierarchical in (False, True):
        found = torchsr.fit_choices(table, models="hybrid", hierarchical=hierarchical, out=str(hierarchical))
        errors.append(np.abs(settings_of(found.fits["hybrid"].values())["w"] - truth).mean())
        rows = pd.read_csv(found.path / "group_differences.csv").query("model == 'hybrid'").set_index("parameter")
        assert (rows.group.iloc[0], rows.minus.iloc[0]) == ("controls", "patients") and all(
            fit.settled for fit in found.fits["hybrid"].values()
        )
        assert 0.2 < rows.low["w"] < 0.6 and rows.low["second_rate"] < 0 < rows.high["second_rate"]
        assert not hierarchical or rows.high["w"] > 0.6  # noisy estimates within [0, 1] understate a difference
        wins = {
            (row["group"], row["model"]): float(row["frequency"]) for row in rows_of(found.path / "group_models.csv")
        }
        assert min(wins["patients", "hybrid"], wins["controls", "hybrid"]) > 0.8
    assert errors[1] < 0.8 * errors[0] and torchsr.load("True").data.groups["0"] == "patients"
    typical = pd.read_csv("True/population.csv").query("parameter == 'second_temperature'").typical
    assert typical.to_numpy() == pytest.approx(0.2, abs=0.03)


def test_too_few_subjects_are_not_pooled_and_a_subject_has_one_group(home):
    table = two_step_table(np.zeros(2), trials=20)
    with pytest.raises(torchsr.UserError, match="at least 3 to a group"):
        torchsr.fit_choices(table, hierarchical=True)
    with pytest.raises(torchsr.UserError, match="Subject 0 of the data is in the groups 0, 1"):
        torchsr.fit_choices(table.assign(group=table.trial % 2), models="random")
