"""Finding the maximum."""

import numpy as np
import pytest
from scipy import optimize

import torchsr
from tests.fit.common import two_step
from tests.trainers.test_compare import rows_of
from torchsr.fit import search
from torchsr.fit.ascent import ascend
from torchsr.fit.estimation import Estimator
from torchsr.fit.likelihood import Evaluation
from torchsr.fit.models import Model
from torchsr.fit.parts import DOUBLE


@pytest.fixture(scope="module")
def data():
    return two_step(np.linspace(0, 1, 12), trials=100, beta=3, repeat=0.3)


def estimator(cohort, starts=None, threads=1, names=None):
    return Estimator(cohort, names or list(map(str, cohort.everyone)), starts, 0, threads)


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

        starts, bounds = likelihood.usual_points(rng.random((4, 7))), np.c_[likelihood.low, likelihood.high]
        best = min(optimize.minimize(loss, start, jac=True, bounds=bounds).fun for start in starts)
        assert found.summit.log_likelihood[subject] > -best - 0.06 and found.summit.settled[subject]


@pytest.mark.parametrize(
    ("whole", "parts"),
    [
        ("value-iteration+q-learning", ["q-learning", "value-iteration", "habits"]),
        ("q-learning+loss_rate+forgetting", ["q-learning+forgetting", "q-learning+loss_rate", "q-learning"]),
        ("hybrid+forgetting", ["hybrid"]),
    ],
)
def test_a_model_never_scores_below_one_that_it_contains_even_from_one_start(data, whole, parts):
    scores = [estimator(data[2], 1)(Model(name, data[1])).summit.log_likelihood for name in (whole, *parts)]
    assert (scores[0] >= np.max(scores[1:], 0) - 1e-6).all() and (scores[0] > np.max(scores[1:], 0) + 0.5).any()


def test_a_subjects_fit_does_not_depend_on_the_others_or_on_threads(data):
    _, setup, cohort = data
    together = estimator(cohort, threads=2)(Model("hybrid", setup)).summit
    alone = estimator(cohort.of([cohort.of_subject(7)], setup.task), names=["7"])(Model("hybrid", setup)).summit
    assert alone.points[0] == pytest.approx(together.points[7], abs=1e-6)


def test_a_best_value_that_never_comes_twice_is_flagged(home, data, monkeypatch):
    monkeypatch.setattr(search, "SAME", 0)
    found = torchsr.fit_choices(data[0][data[0].subject < 2], models="hybrid", starts=2, out="fit")
    rows = [(row["model"], row["starts"], row["settled"]) for row in rows_of(home / "fit/fits.csv")]
    assert rows[1:3] == [("habits", "1", "1"), ("hybrid", "16", "0")]
    assert "hybrid did not settle for subject 0, 1" in found.results["warnings"][-1]
