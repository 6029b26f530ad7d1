"""Results by trial and by phase, against the same worked out from the list of episodes."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.helpers import ROOM, ROOT
from torchsr.trainers.figures.trials import draw_trials
from torchsr.trainers.metrics.trials import means_of

CRITERION = {"correct": 8, "of": 10}
REVERSAL = {
    "model": "q-learning",
    "env": "t-maze",
    "agents": 24,
    "protocol": [
        {"name": "left", "rewards": {"left": 1, "right": 0}, "criterion": CRITERION, "episodes": 25},
        {"name": "right", "rewards": {"left": 0, "right": 1}, "criterion": CRITERION, "episodes": 25},
    ],
}


def assert_by_episode_is_that_of_the_episodes(folder):
    episodes, found = pd.read_csv(folder / "episodes.csv"), pd.read_csv(folder / "by_episode.csv")
    assert list(found) == ["model", "phase", "episode", "metric", "mean", "low", "high", "n"]
    episodes["episode"] = episodes.groupby(["agent", "phase"]).cumcount()
    for metric in ("steps", "return"):
        own, groups = found[found.metric == metric], episodes.groupby(["phase", "episode"])[metric]
        assert list(zip(own.phase, own.episode, strict=True)) == list(groups.groups)
        assert own.n.tolist() == groups.size().tolist()
        margin = np.nan_to_num(groups.sem() * stats.t.ppf(0.975, groups.size() - 1), nan=np.inf)
        np.testing.assert_allclose(own["mean"], groups.mean(), rtol=1e-5)
        np.testing.assert_allclose(own.high, groups.mean() + margin, rtol=1e-5)
    return episodes, found


def test_the_tables_agree_with_the_episodes_through_chunks_and_a_resume(home):
    torchsr.train(REVERSAL, steps=150, set={"chunk": 10}, out="run")
    run = torchsr.train(REVERSAL, steps=50_000, set={"chunk": 10}, out="run", resume=True)
    episodes, found = assert_by_episode_is_that_of_the_episodes(run.path)
    assert found[found.metric == "correct"]["mean"].tolist() == found[found.metric == "return"]["mean"].tolist()

    by_phase = pd.read_csv(run.path / "by_phase.csv").set_index(["phase", "metric"])
    for phase, rows in episodes.groupby("phase"):
        agents = rows.groupby("agent")["return"]
        met = agents.apply(lambda returns: returns.tail(10).sum() >= 8)
        assert by_phase["mean"][phase, "return"] == pytest.approx(agents.mean().mean())
        assert by_phase["mean"][phase, "reached_criterion"] == pytest.approx(met.mean())
        if met.any():
            assert by_phase.n[phase, "trials_to_criterion"] == met.sum()
            assert run.results["metrics"][f"phase_{phase}/trials_to_criterion"] == pytest.approx(
                agents.size()[met].mean()
            )
    assert 0 < by_phase["mean"][:, "reached_criterion"].mean() < 1

    board = EventAccumulator(str(run.path)).Reload()
    assert board.Scalars("by_episode/steps")[0].value == pytest.approx(episodes.groupby("agent").steps.first().mean())
    assert {event.value for event in board.Scalars("by_episode/phase")} == {0, 1}
    assert {"by_episode/curves", "film/agents"} <= set(board.Tags()["images"])
    assert "trials to criterion" in (run.path / "report.html").read_text("utf-8")


def test_a_run_that_was_stored_without_them_gets_its_results_by_trial_when_it_is_resumed(home):
    shutil.copytree(ROOT / "tests/stored/format1/sr-td", "old")
    run = torchsr.train("old/config.toml", steps=torchsr.load("old").results["steps"] + 50, out="old", resume=True)
    assert_by_episode_is_that_of_the_episodes(run.path)


def test_no_curve_rests_on_fewer_than_half_of_the_agents(home):
    run = torchsr.train(model="random", env={"maze": ROOM}, agents=40, steps=400, out="run")
    counts = pd.read_csv("run/episodes.csv").groupby("episode").size()
    (line,) = draw_trials("", {"random": run._trials}, {"random": 40}).axes[0].lines
    assert np.isfinite(line.get_ydata()).sum() == (counts >= 20).sum() < len(counts)

    torchsr.train(model="random", env="four-rooms", agents=40, steps=2000, out="slow")
    board = EventAccumulator("slow").Reload()
    assert 0 < max(event.value for event in board.Scalars("episodes/n")) < 20
    assert "steps/mean" not in board.Tags()["scalars"]


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_a_share_has_wilsons_interval(hits):
    found, wanted = means_of(np.array([[20.0, hits, hits]]), binary=True), stats.binomtest(hits, 20)
    assert (found.low[0], found.high[0]) == pytest.approx(wanted.proportion_ci(method="wilson"))


def test_a_comparison_shows_each_models_own_switch_in_a_short_file_of_serial_reversals(cli):
    text = (ROOT / "configs/reversal-80-20.toml").read_text("utf-8")
    assert len(text.splitlines()) < 20 and len(tomllib.loads(text)["protocol"]) == 2
    rates = "--set models.q-learning.rate=0.3 --set models.sr-td.weight_rate=0.1"
    status, printed, _ = cli(f"compare reversal-80-20 --models q-learning,sr-td --agents 200 {rates} --out race")
    assert status == 0 and "5 B is better" in printed
    found = pd.read_csv("race/by_episode.csv").query("metric == 'correct'")
    assert set(found.n) == {200} and len(found) == 2 * 6 * 80
    switch = found[found["mean"] > 0.5].groupby(["model", "phase"]).episode.min()
    assert all(0 < switch["q-learning", phase] < switch["sr-td", phase] for phase in range(1, 6))
