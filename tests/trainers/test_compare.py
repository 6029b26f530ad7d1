"""``compare``, sweeps, and users' own classes."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import torchsr
from tests.helpers import ROOT, configure
from torchsr import conformance
from torchsr.analysis.bootstrap import estimate, interquartile_mean
from torchsr.benchmarks.tasks import TASKS, expected_return
from torchsr.core.population import Population
from torchsr.trainers.store.tables import write_csv

pytestmark = pytest.mark.usefixtures("undrawn")


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_bootstrap_is_scipys():
    values = np.random.default_rng(0).exponential(size=200)
    for ours, theirs in (
        (estimate(values), np.mean),
        (estimate(values, interquartile_mean), lambda x: stats.trim_mean(x, 0.25)),
    ):
        expected = stats.bootstrap((values,), theirs, method="percentile", n_resamples=2000, rng=1).confidence_interval
        assert ours.mean == pytest.approx(theirs(values)) and ours[1:] == pytest.approx(expected, abs=0.02)


def test_a_comparison_is_what_its_runs_episodes_say(cli, home):
    name = "<b>=a&.txt"
    shutil.copy("room.txt", name)
    status, out, _ = cli(
        f"compare --models sr-td,random --env {name} --agents 12 --steps 600 --set model.gamma=0.9 --out c"
    )
    table = {
        (row["model"], row["metric"]): [float(row[key]) for key in ("low", "mean", "high")]
        for row in rows_of(home / "c/comparison.csv")
    }
    assert status == 0 and "interquartile" in out and all(low <= mean <= high for low, mean, high in table.values())
    for model in ("sr-td", "random"):
        episodes = torchsr.load(f"c/{model}").episodes()
        steps = [episodes["steps"][episodes["agent"] == k].mean() for k in range(12)]
        assert table[model, "steps"][1] == pytest.approx(np.mean(steps)) and table[model, "return"] == [1, 1, 1]
        assert table[model, "steps_iqm"][1] == pytest.approx(stats.trim_mean(steps, 0.25))
        assert table[model, "reward_per_1000_steps"][1] == pytest.approx(len(episodes) / 12 / 0.6)
        curve = [
            float(row["mean"])
            for row in rows_of(home / "c/curves.csv")
            if row["model"] == model and "reward" in row["metric"]
        ]
        assert np.mean(curve) == pytest.approx(len(episodes) / 12 / 0.6)
    assert (table["sr-td", "beats_random"][1], table["random", "beats_sr-td"][1]) == (1, 0)
    report = (home / "c/report.html").read_text("utf-8")
    assert "<b>" not in report and "&lt;b&gt;=a&amp;.txt" in report and "data:image/png" in report
    assert torchsr.load("c/sr-td").config["model"]["gamma"] == 0.9 and cli("compare --models random --out c")[0] == 2


def test_agents_that_end_no_episode_are_judged_by_their_open_one(home):
    found = torchsr.compare(["random"], env="room.txt", agents=2, steps=3, set={"env.step_reward": -1}, progress=False)
    metrics = found.results["metrics"]
    assert (found.results["score"], metrics["random/return"], metrics["random/steps"]) == ("return", -3, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            "--models sr-td,ddc,active-inference --env pinball",
            ["ddc: model = 'ddc' cannot live", "active-inference: "],
        ),
        ("--models random,sr-td,sr-mb --env pinball", ["sr-td: ", "shows images"]),
        ("--models sr-td,sr-td", ["each once"]),
        ("--models sr-td,srmb", ["Did you mean 'sr-mb'"]),
        ("--models sr-td,random --set model.gama=1", ["model.gama"]),
    ],
)
def test_a_pairing_that_cannot_work_is_refused_before_anything_runs(cli, home, arguments, words):
    status, _, error = cli(f"compare {arguments} --out c")
    assert status == 2 and all(word in error for word in words) and not (home / "c").exists()


def test_text_never_becomes_a_formula(home):
    write_csv(home, "t.csv", ["=A1"], [["+cmd"], ["-1.5"], [-2], [" @x"], ["a=b"]])
    assert (home / "t.csv").read_text().splitlines() == ["'=A1", "'+cmd", "-1.5", "-2", "' @x", "a=b"]


def test_a_sweep_reports_each_setting_across_chunks_and_a_resume(home):
    grid = {"model.gamma": [0.5, 0.9], "model.epsilon": [0.1, 0.5, 1.0], "chunk": 5}
    torchsr.train(env="room.txt", agents=12, steps=130, set=grid, out="run", progress=False)
    run = torchsr.train(out="run", resume=True, steps=400, progress=False)
    rows, episodes = rows_of(home / "run/sweep.csv"), run.episodes()
    assert len(rows) == 6 and (home / "run/figures/sweep.png").exists()
    for setting, row in enumerate(rows):
        own, board = (
            episodes[episodes["agent"] % 6 == setting],
            EventAccumulator(f"run/sweep-settings/setting-00{setting}").Reload(),
        )
        assert (float(row["steps"]), float(row["episodes"])) == pytest.approx((own["steps"].mean(), len(own) / 2))
        assert float(row["model.gamma"]) == pytest.approx(float(run.agent.gamma[setting + 6]))
        start = parse_session_start_info_plugin_data(
            board.PluginTagToContent("hparams")["_hparams_/session_start_info"]
        )
        assert start.hparams["model.epsilon"].number_value == float(row["model.epsilon"])
        assert board.Scalars("results/steps")[0].value == pytest.approx(float(row["steps"]))


@pytest.fixture
def examples(home):
    for path in (ROOT / "examples").glob("*.py"):
        assert len(path.read_text("utf-8").splitlines()) < (70 if "kernel" in path.name else 50)
        shutil.copy(path, home)


def test_the_examples_run_from_the_command_line(cli, home, examples):
    status = cli(
        "compare --models my_model:ExpectedSarsa,random --env my_world:WindyTrack --agents 8 --steps 600 --out c"
    )[0]
    metrics = json.loads((home / "c/results.json").read_text())["metrics"]
    assert status == 0 and metrics["my_model:ExpectedSarsa/beats_random"] == 1
    assert torchsr.load("c/my_model-ExpectedSarsa").values().shape == (8, 8)


@pytest.mark.parametrize("gpu", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_examples_keep_the_rules(examples, gpu):
    conformance.check("my_model:ExpectedSarsa", "my_world:WindyTrack", gpu=gpu)


def test_the_check_names_each_broken_rule():
    class Careless(torchsr.Agent):
        def __init__(self, settings, spaces, population):
            super().__init__(settings, spaces, population)
            self.register_buffer("total", torch.zeros(population.size))

        def act(self, observation):
            return torch.randint(4, observation.state.shape)

        def learn(self, step):
            self.total = self.total + step.action.float().mean()

    with pytest.raises(AssertionError, match="(?s)any size.*not changed in place.*not from population.stream"):
        conformance.check(Careless, gpu=False)


def test_the_guides_floors_and_ceilings():
    expected = {
        "reward revaluation": (0.375, 1),
        "transition revaluation": (0.125, 0.5),
        "policy revaluation": (0.5, 1),
    }
    for name, bounds in (expected | {"aliasing": (0.5, 1), "observation noise": (0.5, 1)}).items():
        env = configure("random", *TASKS[name][:2]).build_env(Population(1))
        assert [expected_return(env, len(TASKS[name].protocol) - 1, best) for best in (False, True)] == pytest.approx(
            bounds
        )
