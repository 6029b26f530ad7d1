"""Each float64 learner against its agent, which is taken through the same choices. The values agree at every one."""

import numpy as np
import pytest

from tests.fit.common import agent_model, explained, two_step
from torchsr.benchmarks.choices import TYPICAL, animal, design
from torchsr.fit.models import Model
from torchsr.fit.setup import Setup
from torchsr.trainers.config import registry

RATES = TYPICAL | {"trace_lambda": 0.7}
UNBIASED = {"initial_value": 0}


@pytest.fixture(scope="module")
def in_mazes():
    """Three 10×10 mazes, and trials of which some reach the goal and some are cut short."""
    task, starts = design(30)
    made = animal(Model("value-iteration", Setup(task)), starts, longest=14, temperature=0.1)
    assert 5 < made.ends.sum() < 25
    return Setup(task), made


@pytest.fixture(scope="module")
def in_two_steps():
    _, setup, cohort = two_step([0.5], trials=120)
    return setup, cohort.choices


def both(name, setup, made, rates=RATES, **settings):
    """Return the values of the offered actions, from the learner and from the agent."""
    model, offered = Model(name, setup), setup.task.moves[made.layout, made.state] >= 0
    learned = {key: rates[key] for key in model.learning(model.parts[0])}
    agent = agent_model(registry.MODELS[model.parts[0].name], setup, **learned | settings)
    values = [explained(own, rates, made).values[0][offered] for own in (model, agent)]
    assert np.ptp(values[0]) > 0.1
    return values


@pytest.mark.parametrize("task", ["in_mazes", "in_two_steps"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("q-learning", UNBIASED),
        ("q-learning+trace_lambda", UNBIASED),
        ("dyna-q", UNBIASED),
        ("sr-dyna", {"epsilon": 0}),
        ("sr-dyna+weight_rate", {"epsilon": 0, "weight_rule": "reward"}),
    ],
)
def test_a_model_of_action_values_is_its_agent(request, task, name, settings):
    learner, agent = both(name, *request.getfixturevalue(task), **settings)
    assert learner == pytest.approx(agent, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "settings"), [("lookahead", UNBIASED), ("sr-td", {}), ("sr-td+trace_lambda", {}), ("sr-mb", {})]
)
def test_in_mazes_a_model_of_state_values_is_its_agent_without_the_first_discount(in_mazes, name, settings):
    learner, agent = both(name, *in_mazes, **settings)
    assert RATES["gamma"] * learner == pytest.approx(agent, abs=1e-4)


def test_in_a_maze_the_planner_is_the_agent_once_that_has_tried_every_move():
    task, starts = design(10, side=6)
    made = animal(Model("random", Setup(task)), starts, longest=999)
    learner, agent = both("value-iteration", Setup(task), made, sweeps=20, **UNBIASED)
    assert learner[-100:] == pytest.approx(agent[-100:], abs=1e-4)


def test_in_two_steps_the_planner_is_the_agent_that_counts_every_outcome(in_two_steps):
    """Only rewards are learned differently, by a rate and not by a mean. So each option here always pays the same."""
    setup, made = in_two_steps
    made = made._replace(reward=made.ends * (made.state + made.action) / 3)
    setup = Setup.of(setup.task, [made])
    learner, agent = both("value-iteration", setup, made, RATES | {"weight_rate": 1}, recency=1, **UNBIASED)
    assert learner == pytest.approx(agent, abs=1e-4)
