"""Finding the maximum."""

import numpy as np
import pytest
from scipy import optimize

import torchsr
from tests.fit.common import CASES, read, two_step
from tests.trainers.test_compare import rows_of
from torchsr.benchmarks.heavy_search import by_climbing, by_evolution
from torchsr.benchmarks.learners import TASKS, bandit_table, learning_rates
from torchsr.fit import search
from torchsr.fit.ascent import ascend
from torchsr.fit.estimation import Estimator
from torchsr.fit.hierarchy import pool
from torchsr.fit.likelihood import Evaluation, Likelihood
from torchsr.fit.models import Model
from torchsr.fit.parts import DOUBLE
from torchsr.fit.tabular import TabularPart


@pytest.fixture(scope="module")
def data():
    return two_step(np.linspace(0, 1, 12), trials=100, beta=3, repeat=0.3)


def estimator(cohort, starts=None, threads=1, seed=0):
    return Estimator(cohort, starts, seed, threads)


def test_many_bounded_least_squares_at_once_are_scipys():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(50, 9, 6)) * rng.lognormal(size=(50, 1, 6)), 3 * rng.normal(size=(50, 9))

    def evaluate(some, points):
        left = target[some] - np.einsum("kij,kj->ki", matrix[some], points)
        return Evaluation(
            -(left**2).sum(1) / 2, np.einsum("kij,ki->kj", matrix[some], left), matrix[some].mT @ matrix[some]
        )

    tops = ascend(evaluate, rng.random((50, 6)), np.zeros((50, 6)), np.ones((50, 6)), DOUBLE)[1].log_likelihood
    assert tops == pytest.approx(
        [-optimize.lsq_linear(*own, (0, 1)).cost for own in zip(matrix, target, strict=True)], abs=1e-3
    )


def test_another_optimiser_gains_nothing_on_the_hybrids_maximum(data):
    found = estimator(data[2])(Model("hybrid", data[1]))
    likelihood, rng = found.likelihood, np.random.default_rng(1)
    for subject in (1, 5, 10):

        def loss(point, subject=subject):
            own = likelihood(np.array([subject]), point[None])
            return -own.log_likelihood[0], -own.gradient[0]

        starts, bounds = likelihood.usual_points(rng.random((4, 8))), np.c_[likelihood.low, likelihood.high]
        best = min(optimize.minimize(loss, start, jac=True, bounds=bounds).fun for start in starts)
        assert found.maximum.log_likelihood[subject] > -best - 0.06 and found.maximum.settled[subject]


@pytest.mark.parametrize(
    ("whole", "parts"),
    [
        ("value-iteration+q-learning", ["q-learning", "value-iteration", "habits"]),
        ("q-learning+loss_rate+forgetting", ["q-learning+forgetting", "q-learning+loss_rate", "q-learning"]),
        ("hybrid+forgetting", ["hybrid", "habits", "random"]),
    ],
)
def test_a_model_never_scores_below_one_that_it_contains_even_from_one_start(data, whole, parts):
    scores = [estimator(data[2], 1)(Model(name, data[1])).maximum.log_likelihood for name in (whole, *parts)]
    assert (scores[0] >= np.max(scores[1:], 0) - 1e-6).all() and (scores[0] > np.max(scores[1:], 0) + 0.5).any()


def test_a_subjects_fit_does_not_depend_on_the_others_or_on_threads(data):
    _, setup, cohort = data
    together = estimator(cohort, threads=2)(Model("hybrid", setup)).maximum
    alone = estimator(cohort.of([cohort.of_subject(7)], setup.task))(Model("hybrid", setup)).maximum
    assert alone.points[0] == pytest.approx(together.points[7], abs=1e-6)


def test_a_search_that_still_rises_or_has_not_converged_is_not_settled(home, data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(search, "SAME", -1)
        found = torchsr.fit_choices(data[0][data[0].subject < 2], models="hybrid", starts=2, out="fit")
    rows = [(row["model"], row["settled"]) for row in rows_of(home / "fit/fits.csv")]
    assert rows[1:3] == [("habits", "1"), ("hybrid", "0")]
    assert "hybrid did not settle for subject 0, 1" in found.results["warnings"][-1]
    monkeypatch.setattr(search, "SAME", np.inf)
    monkeypatch.setattr(TabularPart, "precision", DOUBLE._replace(iterations=1, challenges=1))
    assert not estimator(data[2])(Model("hybrid", data[1])).maximum.settled.any()


@pytest.mark.parametrize("seed", range(10))
def test_a_slow_learner_is_not_left_on_the_peak_of_a_fast_one(seed):
    """The likelihood has a second peak of −131.58, at a rate of 0.3."""
    setup, cohort = read(CASES / "false-peak.csv", offers="left,right")
    found = estimator(cohort, seed=seed)(Model("q-learning", setup))
    assert found.maximum.log_likelihood[0] == pytest.approx(-127.07, abs=0.01)
    assert found.settings()["rate"][0] == pytest.approx(0.003, abs=0.001)
    assert found.maximum.settled[0]


@pytest.mark.parametrize("fixed", [{}, {"repeat": 1.0}])
def test_the_hybrid_contains_the_habits_of_both_stages(fixed):
    setup, cohort = read(CASES / "sticky.csv")
    habits, hybrid = (estimator(cohort)(Model(name, setup, fixed)).maximum for name in ("habits", "hybrid"))
    assert hybrid.log_likelihood[0] >= habits.log_likelihood[0] - 1e-6
    daw = estimator(cohort)(Model("hybrid", setup, {"second_repeat": 0})).maximum
    assert daw.log_likelihood[0] < habits.log_likelihood[0] - 5


@pytest.mark.parametrize("task", TASKS)
def test_unscreened_searches_find_nothing_higher_at_any_rate(task):
    rng = np.random.default_rng(TASKS.index(task))
    table = bandit_table(task, learning_rates(15, rng), seed=1)
    setup, cohort = read(table.drop(columns="even"), offers="left,right" if "left" in table else None)
    found = estimator(cohort)(Model("q-learning", setup))
    reference = np.maximum(by_climbing(found.likelihood, 15, rng), by_evolution(found.likelihood, 20, 50, rng))
    assert (found.maximum.log_likelihood > reference - 0.1).all()


@pytest.mark.parametrize("name", ["hybrid", "q-learning+value-iteration"])
def test_a_profile_has_the_temperatures_and_habits_that_scipy_finds(data, name):
    likelihood = Likelihood(Model(name, data[1]), data[2])
    starts = likelihood.usual_points(np.random.default_rng(0).random((3, len(likelihood.names))))
    points, promised = likelihood.profile(np.arange(3), starts, np.ones(len(likelihood.names), bool))
    assert likelihood.at(np.arange(3), points) == pytest.approx(promised, abs=0.05)
    for subject, start in enumerate(starts):
        bounds = np.where(likelihood.is_weight, [likelihood.low, likelihood.high], start).T

        def loss(point, subject=subject):
            return -likelihood.at(np.array([subject]), point[None])[0]

        assert promised[subject] == pytest.approx(-optimize.minimize(loss, start, bounds=bounds).fun, abs=0.05)


def test_a_pooled_fit_finds_slow_learners_whatever_the_seed():
    rates = np.geomspace(0.002, 0.02, 24)
    setup, cohort = read(bandit_table("offers", rates, 300).drop(columns="even"), offers="left,right")
    separate = estimator(cohort)(Model("q-learning", setup))
    one, other = (pool(separate, np.zeros(len(rates), int), seed) for seed in (0, 1))
    assert 0.002 < np.median(one.estimate.settings()["rate"]) < 0.02
    assert one.bic.sum() == pytest.approx(other.bic.sum(), abs=0.5)
    assert one.estimate.maximum.settled.all()
