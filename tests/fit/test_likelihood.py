"""Likelihoods against plain loops and closed forms; their slopes against differences."""

import numpy as np
import pytest
from scipy import optimize

from tests.fit.common import explained, fitted, plain_task, starts_at, two_step
from tests.helpers import ROOM
from torchsr.benchmarks.choices import MODELS, TYPICAL, animal, design
from torchsr.benchmarks.choices_baseline import plain_log_likelihood
from torchsr.fit.data import Choices, Cohort
from torchsr.fit.likelihood import Likelihood
from torchsr.fit.models import Model
from torchsr.fit.setup import Setup
from torchsr.fit.tabular import KINDS
from torchsr.trainers.config import registry
from torchsr.trainers.fit.choices.recordings import maze_task

TASK, STARTS = design(30, side=5)
MAZES, BANDIT = Setup(TASK), Setup(plain_task(1, 2))
TABULAR = [name for name in KINDS if name != "hybrid"]


@pytest.fixture(scope="module")
def made():
    return animal(Model("sr-td", MAZES), STARTS)


def pulls(actions, rewards):
    return Choices.of([(0, a, -1, 0, n, n, r, 1, 1) for n, (a, r) in enumerate(zip(actions, rewards, strict=True))])


def test_every_tabular_model_can_be_fitted():
    assert {*TABULAR, "random"} == set(registry.TABULAR)


@pytest.mark.parametrize("name", MODELS)
def test_a_likelihood_is_that_of_a_plain_loop(made, name):
    assert made.ends.sum() > 5 and explained(Model(name, MAZES), TYPICAL, made).logs.sum() == pytest.approx(
        plain_log_likelihood(name, TYPICAL, TASK, made), rel=1e-10
    )


def test_the_hybrid_gives_each_trial_the_chance_that_a_plain_simulation_gave_it():
    table, setup, cohort = two_step([0.4], rate=0.3, beta=4, trace=0.6, repeat=0.5)
    truth = {"rate": 0.3, "second_rate": 0.3, "trace_lambda": 0.6, "w": 0.4, "repeat": 0.5}
    truth |= {"temperature": 0.25, "second_temperature": 0.25}
    crossed = cohort.choices._replace(action=cohort.choices.action ^ cohort.choices.first)  # the options' labels swap
    for choices in (cohort.choices, crossed):
        logs = explained(Model("hybrid", setup), truth, choices).logs
        assert np.exp(logs.reshape(-1, 2).sum(1)) == pytest.approx(table.chance.to_numpy(), rel=1e-10)


def test_forgetting_and_a_rate_for_losses_by_hand():
    settings = TYPICAL | {"rate": 0.5, "loss_rate": 0.25, "forgetting": 0.1}
    values = explained(
        Model("q-learning+loss_rate+forgetting", BANDIT), settings, pulls([0, 1, 0, 0], [1, 1, 0, 0])
    ).values
    assert values[0] == pytest.approx(np.array([[0, 0], [0.5, 0], [0.45, 0.5], [0.45 * 0.75, 0.45]]))


def test_the_hybrid_forgets_all_that_a_trial_did_not_choose():
    _, setup, _ = two_step([0.5])
    first, (one, other) = setup.two_step.first, setup.two_step.states
    trials = [(0, one, 1), (1, other, 0), (0, one, 0), (0, one, 0)]
    made = Choices.of(
        [
            row
            for n, (a, s, r) in enumerate(trials)
            for row in ((first, a, s, 0, n, 0, 0, 0, 1), (s, 0, -1, 0, n, 0, r, 1, 0))
        ]
    )
    settings = TYPICAL | {"rate": 1, "second_rate": 0.5, "trace_lambda": 1, "w": 0, "second_temperature": 1}
    values = explained(
        Model("hybrid+forgetting+loss_rate", setup), settings | {"forgetting": 0.2, "loss_rate": 0.25}, made
    )
    assert values.values[0, [4, 5, 7], 0] == pytest.approx([0.8, 0.4, 0.3])


@pytest.mark.parametrize("name", TABULAR)
def test_from_the_open_maze_every_model_begins_with_its_optimal_values(name):
    setup, start = Setup(maze_task([["....", "....", "..G."]]), "open"), Choices.of([(0, 1, 1, 0, 0, 0, 0, 0, 1)])
    assert explained(Model(name, setup), TYPICAL, start).values[0, 0] == pytest.approx([0, 0.85**3, 0.85**3, 0])


@pytest.mark.parametrize("name", ["dyna-q", "sr-dyna"])
def test_replay_converges_to_the_planners_values(name):
    setup = Setup(maze_task([ROOM.split()]), walls="given")
    made = animal(Model("random", setup), starts_at(0, 60), longest=999)
    learned, planned = (
        explained(Model(own, setup), TYPICAL, made).values[0, -20:] for own in (name, "value-iteration")
    )
    assert learned == pytest.approx(planned, abs=0.001 if name == "dyna-q" else 0.1)


def test_in_the_two_step_task_only_the_planner_credits_the_action_not_taken():
    trials = [(0, 1, 0), (1, 2, 0)] * 3 + [(0, 2, 1), (0, 1, 0)]  # then a rare transition pays
    made = Choices.of(
        [
            row
            for n, (a, s, r) in enumerate(trials)
            for row in ((0, a, s, 0, n, 0, 0, 0, 1), (s, 0, -1, 0, n, 0, r, 1, 0))
        ]
    )
    setup = Setup.of(plain_task(3, 2), [made])
    planner, learner = (
        explained(Model(name, setup), TYPICAL | {"trace_lambda": 1}, made).values[0, -2]
        for name in ("value-iteration", "q-learning")
    )
    assert planner == pytest.approx(0.85 * 0.4 * np.array([0.25, 1])) and learner == pytest.approx([0.85 * 0.4, 0])


def test_traces_are_fitted_by_default_only_in_longer_trials_outside_mazes():
    setups = two_step([0.5])[1], BANDIT, MAZES
    for name in ("q-learning", "sr-td"):
        assert ["trace_lambda" in Model(name, setup).free for setup in setups] == [True, False, False]
        assert "trace_lambda" in Model(f"{name}+trace_lambda", MAZES).free


def test_a_mixtures_gradient_is_the_slope_of_its_likelihood(made):
    model = Model("q-learning+trace_lambda+sr-td+value-iteration", MAZES, {"sr-td.gamma": 0.8})
    likelihood, subject = Likelihood(model, Cohort.of([made], TASK)), np.zeros(1, int)
    point = np.full(len(model.free), 0.45)
    assert likelihood(subject, point[None]).gradient[0] == pytest.approx(
        optimize.approx_fprime(point, lambda x: likelihood.at(subject, x[None])[0], 1e-6), rel=1e-3, abs=1e-3
    )


def test_a_habit_has_its_closed_form_estimate_and_interval():
    actions = (np.random.default_rng(0).random(500) < 0.3).cumsum() % 2
    found = fitted(Model("habits", BANDIT), pulls(actions, 0 * actions), 0.2)
    stays = (np.diff(actions[:400]) == 0).sum()
    odds, margin = np.log(stays / (399 - stays)), 1.96 * np.sqrt(1 / stays + 1 / (399 - stays))
    assert found.intervals["repeat"] == pytest.approx((odds - margin, odds + margin), abs=1e-3)
    assert (found.choices, found.held_out_choices, found.bic - found.aic) == pytest.approx((400, 100, np.log(400) - 2))


def test_a_diverging_learner_has_a_finite_likelihood_and_a_bound_is_flagged(made):
    wild = TYPICAL | {"sr_rate": 1, "weight_rate": 1, "gamma": 0.99, "temperature": 1e-4}
    assert np.isfinite(explained(Model("sr-td", MAZES), wild, made).logs).all()
    found = fitted(Model("habits", MAZES), animal(Model("habits", MAZES), STARTS, repeat=0, reverse=-50))
    assert found.at_bound == ["reverse"] and list(found.intervals) == ["repeat"]
