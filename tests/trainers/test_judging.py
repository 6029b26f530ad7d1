"""Only what can be judged is judged, reward counts when it is paid, and a sweep is never pooled."""

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr

pytestmark = pytest.mark.usefixtures("home", "undrawn")
CRITERION = {"correct": 8, "of": 10}
FREE_AND_FORCED = [{"weight": 1}, {"weight": 1, "walls": "left"}, {"weight": 1, "walls": "right"}]


def trained(model, env, protocol, agents=200, **others):
    return torchsr.train({"protocol": protocol}, model=model, env=env, agents=agents, out="run", **others)


def by_phase(run):
    return pd.read_csv(run.path / "by_phase.csv").set_index(["phase", "metric"])["mean"]


def chance_of_meeting(trials, correct=8, of=10):
    """Of a fair coin, by carrying the chance of each recent history forward."""
    histories = np.arange(2**of)
    meets = np.array([history.bit_count() >= correct for history in histories.tolist()])
    chances = np.full(2**of, 2.0**-of) * ~meets
    for _ in range(trials - of):
        chances = np.repeat(chances.reshape(2, -1).sum(0) / 2, 2) * ~meets
    return 1 - chances.sum()


def test_forced_trials_do_not_help_a_random_agent_to_a_criterion():
    phase = {"rewards": {"left": 1, "right": 0}, "cues": FREE_AND_FORCED, "criterion": CRITERION, "episodes": 30}
    found = by_phase(trained("random", "t-maze", [phase], agents=2000))
    assert found[0, "reached_criterion"] == pytest.approx(chance_of_meeting(30), abs=0.035)
    assert found[0, "correct"] == pytest.approx(0.53, abs=0.02)  # above a half, since the lucky stop early


def test_trials_in_extinction_are_not_judged():
    protocol = [{"rewards": {"right": 0}, "episodes": 5}, {"rewards": {"left": 0}, "episodes": 5}]
    found = by_phase(trained("random", "t-maze", protocol))
    assert found[0, "correct"] == pytest.approx(0.5, abs=0.06)
    assert (1, "correct") not in found


@pytest.mark.parametrize("chance", [0, 0.5])
def test_nobody_meets_a_criterion_between_equal_arms(chance):
    phase = {"chances": {"A": chance, "B": chance}, "criterion": CRITERION, "episodes": 40}
    found = by_phase(trained("random", "bandit", [phase]))
    assert found[0, "reached_criterion"] == 0
    assert (0, "correct") not in found


def test_a_trial_that_its_phase_cuts_short_is_not_judged():
    protocol = [{"rewards": {"right": 0}, "episodes": 30}, {"steps": 12}, {"episodes": 3}]
    assert by_phase(trained("value-iteration", "t-maze", protocol))[1, "correct"] > 0.95


def test_the_forced_start_of_a_revaluation_task_is_not_judged():
    run = torchsr.train("momennejad2017-reward", model="value-iteration", out="run")
    assert by_phase(run)[1, "correct"] > 0.88


def test_a_world_without_episodes_has_curves():
    config = {"env": {"maze": "S...\n....\n"}, "protocol": [{"rewards": {"1,3": 1}}]}
    found = torchsr.compare("random,q-learning", config, agents=64, steps=8000, out="race")
    curves = pd.read_csv(found.path / "curves.csv")
    last = curves.groupby("model").tail(10).groupby("model")["mean"].mean()
    assert last["random"] == pytest.approx(1000 / 8 / 2, rel=0.1)  # an eighth of its time, of which half is bumping
    assert last["q-learning"] > 400
    board = EventAccumulator(str(next(found.runs["random"].path.rglob("events.*")).parent)).Reload()
    assert np.mean([point.value for point in board.Scalars("reward/per_1000_steps")]) == pytest.approx(62.5, rel=0.1)


@pytest.mark.parametrize("chunk", [None, 25])
def test_each_setting_of_a_sweep_has_the_rows_that_its_own_episodes_give(chunk):
    run = torchsr.train("reversal-80-20", agents=60, out="run", set={"model.rate": [0.0, 0.5], "chunk": chunk})
    table = pd.read_csv(run.path / "by_phase.csv").set_index(["metric", "setting", "phase"])["mean"]
    episodes = pd.read_csv(run.path / "episodes.csv")
    assert (episodes["setting"] == episodes["agent"] % 2).all()
    returns = episodes.groupby(["setting", "phase", "agent"])["return"].mean().groupby(["setting", "phase"]).mean()
    np.testing.assert_allclose(table["return"].sort_index(), returns, rtol=1e-5)
    assert table["correct", 0, 0] == pytest.approx(0.5, abs=0.05)
    assert table["correct", 1, 0] > 0.7
    assert set(pd.read_csv(run.path / "by_episode.csv")["setting"]) == {0, 1}
    correct = pd.read_csv(run.path / "sweep.csv")["correct"]
    assert correct[1] > correct[0] + 0.15


def test_a_comparison_shows_who_takes_the_detour():
    found = torchsr.compare("sr-td,sr-mb", "russek2017-detour", agents=32, out="race")
    assert found.results["score"].startswith("test_")
    table = pd.read_csv(found.path / "comparison.csv").query("metric == 'test_return'").set_index("model")
    assert table.loc["sr-mb", "low"] > table.loc["sr-td", "high"]


def test_survival_is_ranked_by_return():
    found = torchsr.compare(models="q-learning,random", env="gym:CartPole-v1", agents=2, steps=200, out="race")
    assert found.results["score"] == "return"
