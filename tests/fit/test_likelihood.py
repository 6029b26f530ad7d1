"""Likelihoods against plain loops and against the torch agents; the optimiser and group selection against others."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from tests.helpers import ROOM, configure, transitions
from torchsr.benchmarks.choices import MODELS, TYPICAL, animal, design
from torchsr.benchmarks.choices_baseline import plain_log_likelihood
from torchsr.fit.data import Choices, Task
from torchsr.fit.models import KINDS, Likelihood, Model
from torchsr.fit.optimiser import Objective, fit
from torchsr.fit.selection import select_model
from torchsr.fit.simulation import simulate
from torchsr.trainers.config import registry
from torchsr.trainers.fit.choices.recordings import maze_task

TASK, STARTS = design(30, side=5)


@pytest.fixture(scope="module")
def made():
    return animal(Model("sr-td", TASK), STARTS)


def test_every_tabular_model_can_be_fitted():
    assert {*KINDS, "random"} == set(registry.TABULAR)


@pytest.mark.parametrize("name", MODELS)
def test_a_likelihood_is_that_of_a_plain_loop(made, name):
    assert made.ends.sum() > 5 and Likelihood(Model(name, TASK), made)(TYPICAL) == pytest.approx(
        plain_log_likelihood(name, TYPICAL, TASK, made), rel=1e-10
    )


@pytest.mark.parametrize("name", ["q-learning", "lookahead", "sr-td", "sr-mb"])
def test_a_replay_learns_what_the_torch_agent_does(name):
    """On moves among the open neighbours."""
    model = Model(name, maze_task([ROOM.split()]))
    made = simulate(
        Model("random", model.task),
        {},
        Choices.of([(0, 0, 0, 0, n, 0, 0, 0, 1) for n in range(4)]),
        999,
        np.random.default_rng(0),
    )
    settings = {key: TYPICAL[key] for key in model.learning_names(name)} | (
        {} if name.startswith("sr") else {"initial_value": 0}
    )
    env, agent = configure(name, settings=settings).build(0, 1)
    for action in made.action:
        agent.act = lambda seen, action=action: seen.state * 0 + action
        next(transitions(env, agent, 1))
    own = model.replay(name, TYPICAL, made).learner
    values = own.matrix @ own.values if name.startswith("sr") else own.values.reshape(12, -1).max(1)
    assert values.max() > 0.1 and values == pytest.approx(env.to_grid(agent.values())[0].numpy(), abs=1e-4)


@pytest.mark.parametrize("name", KINDS)
def test_from_the_open_maze_every_model_begins_with_its_optimal_values(name):
    task, start = maze_task([["....", "....", "..G."]]), Choices.of([(0, 1, 1, 0, 0, 0, 0, 0, 1)])
    assert Model(name, task, "open").replay(name, TYPICAL, start).values[0] == pytest.approx([0, 0.85**3, 0.85**3, 0])


@pytest.mark.parametrize("name", ["dyna-q", "sr-dyna"])
def test_replay_converges_to_the_planners_values(name):
    task, rng = maze_task([ROOM.split()]), np.random.default_rng(0)
    made = simulate(Model("random", task), {}, Choices.of([(0, 0, 0, 0, n, 0, 0, 0, 1) for n in range(60)]), 999, rng)
    learned, planned = (
        Model(own, task, walls="given").replay(own, TYPICAL, made).values[-20:] for own in (name, "value-iteration")
    )
    assert learned == pytest.approx(planned, abs=0.001 if name == "dyna-q" else 0.1)


def test_in_the_two_step_task_only_the_planner_credits_the_action_not_taken():
    task = Task(np.zeros((1, 3, 2), dtype=np.int64), np.zeros((1, 3), dtype=bool), np.zeros((0, 0), dtype=np.int64))
    trials = [(0, 1, 0), (1, 2, 0)] * 3 + [(0, 2, 1), (0, 1, 0)]  # then a rare transition pays
    made = Choices.of(
        [
            row
            for n, (a, s, r) in enumerate(trials)
            for row in ((0, a, s, 0, n, 0, 0, 0, 1), (s, 0, -1, 0, n, 0, r, 1, 0))
        ]
    )
    planner, learner = (
        Model(name, task).replay(name, TYPICAL, made).values[-2] for name in ("value-iteration", "q-learning")
    )
    assert planner == pytest.approx(0.85 * 0.4 * np.array([0.25, 1])) and learner.tolist() == [0, 0]


def test_a_mixtures_gradient_is_the_slope_of_its_likelihood(made):
    objective = Objective(Model("q-learning+sr-td+value-iteration", TASK, fixed={"sr-td.gamma": 0.8}), made)
    point = np.full(len(objective.free), 0.45)
    assert objective(point)[1] == pytest.approx(
        optimize.approx_fprime(point, lambda x: objective(x)[0], 1e-6), rel=1e-3, abs=1e-3
    )


def test_a_habit_has_its_closed_form_estimate_and_interval():
    task, rng = (
        Task(np.zeros((1, 1, 2), dtype=np.int64), np.zeros((1, 1), dtype=bool), np.zeros((0, 0), dtype=np.int64)),
        np.random.default_rng(0),
    )
    actions = (rng.random(500) < 0.3).cumsum() % 2
    found = fit(
        Model("habits", task), Choices.of([(0, a, -1, 0, n, n, 0, 1, 1) for n, a in enumerate(actions)]), 0.2, 1, rng
    )
    stays = (np.diff(actions[:400]) == 0).sum()
    odds, margin = np.log(stays / (399 - stays)), 1.96 * np.sqrt(1 / stays + 1 / (399 - stays))
    assert found.intervals["repeat"] == pytest.approx((odds - margin, odds + margin), abs=1e-3)
    assert (found.choices, found.held_out_choices, found.bic - found.aic) == pytest.approx((400, 100, np.log(400) - 2))


def test_a_diverging_learner_has_a_finite_likelihood_and_a_bound_is_flagged(made):
    assert np.isfinite(
        Likelihood(Model("sr-td", TASK), made)(
            TYPICAL | {"sr_rate": 1, "weight_rate": 1, "gamma": 0.99, "temperature": 1e-4}
        )
    )
    never_back = simulate(Model("habits", TASK), {"repeat": 0, "reverse": -50}, STARTS, 45, np.random.default_rng(0))
    found = fit(Model("habits", TASK), never_back, 0, 1, np.random.default_rng(0))
    assert found.at_bound == ["reverse"] and list(found.intervals) == ["repeat"]


def test_with_decisive_evidence_group_selection_is_a_beta_posterior():
    found = select_model(np.array([[0, -100.0]] * 7 + [[-100.0, 0]] * 2), np.random.default_rng(0))
    alike = 0.5**9 / (0.5**9 + integrate.quad(lambda r: r**7 * (1 - r) ** 2, 0, 1)[0])
    exceeds = stats.beta(8, 3).sf(0.5)
    assert [part[0] for part in found] == pytest.approx([8 / 11, exceeds, (1 - alike) * exceeds + alike / 2], abs=0.003)
