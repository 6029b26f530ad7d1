"""The laboratory presets give the textbook results, and their data can be fitted."""

import pandas as pd
import pytest

import torchsr


def effects_on_staying(path):
    """Return the effect of reward on repeating the first choice, and its interaction with a common transition."""
    rows = pd.read_csv(path).set_index(["subject", "trial"])
    first, second = rows[rows.state == 0].action, rows[rows.state > 0]
    following = first.groupby("subject").shift(-1)
    stay = (first == following)[following.notna()].groupby([second.reward, second.state == first + 1]).mean()
    common, rare = (stay[1, usual] - stay[0, usual] for usual in (True, False))
    return (common + rare) / 2, (common - rare) / 2


@pytest.mark.parametrize(("model", "model_based"), [("q-learning", False), ("sr-mb", True)])
def test_stay_probabilities_in_the_two_step_task(home, model, model_based):
    torchsr.train("daw2011-two-step", model=model, agents=300, out="run")
    reward, interaction = effects_on_staying("run/trajectories.csv")
    present, absent = (interaction, reward) if model_based else (reward, interaction)
    assert present > 0.1 and abs(absent) < 0.03


@pytest.mark.parametrize(
    ("task", "passing"),
    [("reward", 1), ("transition", 2), ("policy", 3), ("control", 0)],
)
def test_who_passes_each_revaluation(home, task, passing):
    models = ["q-learning", "sr-td", "sr-mb", "value-iteration"]
    race = torchsr.compare(models, f"momennejad2017-{task}", agents=100, out="race", progress=False)
    shares = [race.runs[model].results["metrics"]["phase_4/correct"] for model in models]
    assert all(share < 0.2 for share in shares[:passing]) and all(share > 0.75 for share in shares[passing:])


def test_a_simulated_reversal_is_fitted_as_it_stands_and_gives_back_its_learning_rate(home):
    model = {"name": "q-learning", "rate": 0.4, "policy": "softmax", "temperature": 0.2, "initial_value": 0}
    torchsr.train("reversal-80-20", model=model, agents=6, set={"log.trajectories": True}, out="run")
    torchsr.fit_choices("run/trajectories.csv", models="q-learning", out="fit")
    fits = pd.read_csv("fit/fits.csv")
    assert fits[fits.model == "q-learning"].rate.median() == pytest.approx(0.4, abs=0.08)
