"""Parameters that the data cannot determine."""

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.fit.common import fitted
from tests.helpers import configure
from tests.trainers.test_compare import rows_of
from torchsr.benchmarks.choices import animal, design
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.fit.identifiability import unidentified
from torchsr.fit.models import Model
from torchsr.fit.selection import shared_wins
from torchsr.fit.setup import Setup
from torchsr.fit.tabular import KINDS, USUAL_RATES


def bandit(seed, trials=120, rate=0.4):
    rng, values, rows = np.random.default_rng(seed), np.zeros(2), []
    for trial in range(trials):
        action = int(rng.random() < 1 / (1 + np.exp(4 * (values[0] - values[1]))))
        reward = int(rng.random() < (0.8 if action == trial // 20 % 2 else 0.2))
        values[action] += rate * (reward - values[action])
        rows.append({"trial": trial, "action": action, "reward": reward})
    return rows


def test_the_slopes_of_a_function_show_which_arguments_it_determines():
    x = np.linspace(0, 1, 20)
    # Those of p₀p₁x + sin(p₂x) + 0p₃, at three points.
    slopes = np.array(
        [[p[1] * x, p[0] * x, x * np.cos(p[2] * x), 0 * x] for p in np.random.default_rng(0).random((3, 3))]
    )
    found = unidentified((slopes @ slopes.mT)[None], range(4), np.array([1e-8]), 1e-5)
    assert found.tolist() == [["", "confounded", "", "inert"]]


def test_a_discount_is_neither_estimated_nor_charged_in_a_bandit(home, capsys):
    found = torchsr.fit_choices(bandit(0), models="q-learning,sr-td", held_out=0, fix={"repeat": 0})
    rows = {row["model"]: row for row in rows_of(found.path / "fits.csv")}
    assert [rows["q-learning"][key] for key in ("gamma", "gamma_low", "undetermined")] == ["", "", "gamma"]
    assert rows["sr-td"]["undetermined"] == "sr_rate gamma" and 0.2 < float(rows["q-learning"]["rate"]) < 0.6
    for row in (rows["q-learning"], rows["sr-td"]):  # which are one model here
        likelihood = float(rows["q-learning"]["log_likelihood"])
        assert (float(row["bic"]), float(row["aic"])) == pytest.approx(
            (2 * np.log(120) - 2 * likelihood, 4 - 2 * likelihood), abs=1e-3
        )
    assert "cannot determine q-learning's gamma" in capsys.readouterr().err and len(found.results["warnings"]) == 2
    assert found.results["metrics"]["sr-td/wins"] == 0.5 and shared_wins(np.array([[1, 2.0]])).tolist() == [1, 0]


def test_one_reward_confounds_the_rate_with_the_temperature(home):
    """The arm that paid is never tried again, so only their ratio counts."""
    table = {"trial": range(3), "action": [0, 1, 1], "reward": [1, 0, 0]}
    found = torchsr.fit_choices(table, models="q-learning", held_out=0, fix={"repeat": 0}).fits["q-learning"]["1"]
    assert found.undetermined["rate"] == "confounded"


def test_a_subject_who_avoids_what_paid_has_no_learning_to_estimate(home):
    rows = [row | {"reward": 1 - row["reward"]} for row in bandit(1)]
    fits = [
        torchsr.fit_choices(rows, models="q-learning", fix={"repeat": 0}, seed=seed).fits["q-learning"]["1"]
        for seed in (0, 1)
    ]
    assert all(sorted(one.undetermined.values()) == ["idle", "inert"] and not one.intervals for one in fits)


def test_an_unrewarded_fit_has_no_estimates_and_read_outs_that_ignore_the_seed(home, capsys):
    (home / "box.txt").write_text("...\n...\n")
    ring = [(0, 0), (0, 1), (0, 2), (1, 2), (1, 1), (0, 1), (1, 1), (1, 0)]
    maps = []
    for seed in (0, 1):
        found = torchsr.fit_choices(np.array(ring * 9), "box.txt", models="sr-td", seed=seed)
        row = rows_of(found.path / "fits.csv")[-1]
        assert row["undetermined"] == "sr_rate weight_rate gamma temperature" and row["gamma"] == "" != row["repeat"]
        maps.append(torchsr.analyse(found.path)["1-sr-td"]["rate_maps"])
    said = capsys.readouterr().err
    assert np.array_equal(*maps, equal_nan=True) and "nothing is ever paid" in said
    assert "its defaults are used: sr_rate = 0.3, weight_rate = 0.1, gamma = 0.95" in said


@pytest.mark.parametrize("name", [name for name in KINDS if name != "hybrid"])
def test_in_a_maze_with_rewards_all_is_determined_and_the_defaults_are_the_agents(name):
    task, starts = design(30, side=5)
    model, settings = Model(name, Setup(task)), configure(name).model
    found = fitted(model, animal(Model("sr-td", Setup(task)), starts), starts=1)
    assert set(found.undetermined.values()) <= {"idle"}
    assert all(own.default == getattr(settings, key) for key, own in model.learning(model.parts[0]).items())


def test_recovery_leaves_out_the_estimates_that_a_mixture_does_not_determine(home):
    table = two_step_table(np.zeros(1), trials=40).drop(columns="chance")
    found = torchsr.fit_choices(table, models="q-learning+value-iteration", recover=40)
    rows = pd.read_csv(found.path / "recovery.csv")
    rates = rows[rows.parameter == "value-iteration.weight_rate"]
    assert 3 <= len(rates) < 40
    assert not np.isclose(rates.fitted, USUAL_RATES["weight_rate"]).any()
    correlation = found.results["metrics"]["q-learning+value-iteration/value-iteration.weight_rate_correlation"]
    assert correlation == pytest.approx(rates.true.corr(rates.fitted, method="spearman"))
