"""After a reset, a subject is a new one with the same parameters, in every kind of model."""

import numpy as np
import pytest

from tests.fit.common import agent_model, plain_task
from torchsr.fit.data import Choices, Cohort
from torchsr.fit.likelihood import explain
from torchsr.fit.setup import Setup
from torchsr.fit.simulation import simulate

TASK = plain_task(2, 2)
LENGTHS = [[30, 7, 19], [12], [5, 40]]
"""Of each subject's sessions."""


def session(rng, trials, first):
    states, actions = rng.integers(2, size=(2, trials))
    rows = [(s, a, -1, 0, first + n, n, s == a, 1, 1) for n, (s, a) in enumerate(zip(states, actions, strict=True))]
    made = Choices.of(rows)
    made.reset[0] = first > 0
    return made


RNG = np.random.default_rng(0)
SESSIONS = [[session(RNG, trials, sum(own[:n])) for n, trials in enumerate(own)] for own in LENGTHS]
COHORT = Cohort.of(map(Choices.joined, SESSIONS), TASK)
SETUP = Setup.of(TASK, [COHORT.choices])


def logs_of(model, cohort, owners):
    draws = np.array([0.2, 0.5, 0.8])[owners]
    settings = {name: own.drawn(draws) for name, own in model.free.items()}
    return [own.logs.copy() for own in explain(model, cohort, settings)]


@pytest.mark.parametrize("name", ["habits", "q-learning+forgetting", "context-sr", "tiny-rnn"])
def test_sessions_score_as_subjects_of_their_own(name):
    model = agent_model(name, SETUP)
    apart = [made._replace(reset=np.zeros_like(made.reset)) for own in SESSIONS for made in own]
    expected = logs_of(model, Cohort.of(apart, TASK), [0, 0, 0, 1, 2, 2])
    whole = logs_of(model, COHORT, [0, 1, 2])
    assert np.concatenate(whole) == pytest.approx(np.concatenate(expected), abs=1e-5)
    for fitted, own in zip(logs_of(model, COHORT.without_held_out(0.5), [0, 1, 2]), whole, strict=True):
        assert fitted == pytest.approx(own[: round(len(own) / 2)], abs=1e-5)


def test_a_simulated_subject_is_at_chance_again_after_each_reset():
    rng = np.random.default_rng(1)
    design = Cohort.of([Choices.joined(session(rng, 40, first) for first in (0, 40, 80))], TASK)
    model = agent_model("q-learning", SETUP)
    values = {"rate": 0.9, "gamma": 0.9, "temperature": 0.1, "repeat": 0.0}
    made = simulate(model, {name: np.full(400, values[name]) for name in values}, design, np.zeros(400, int), 1, rng)
    correct = np.mean([own.state == own.action for own in made], 0)
    assert correct[[0, 40, 80]] == pytest.approx(0.5, abs=0.1)
    assert correct[[39, 79, 119]].min() > 0.95
    assert np.flatnonzero(made[0].reset).tolist() == [40, 80]
