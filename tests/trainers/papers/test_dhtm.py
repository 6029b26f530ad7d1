"""The successor-feature agents as a user runs them, and the paper's reproduction."""

import json

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import assert_same, configure
from torchsr.benchmarks.harness import Machine
from torchsr.benchmarks.race import late_scores
from torchsr.core.errors import UserError
from torchsr.trainers.papers.dhtm import design, measures, recording
from torchsr.trainers.papers.study import Options


@pytest.mark.slow
def test_dhtm_learns_the_open_table_and_shows_what_it_expects(cli, home):
    status, out, _ = cli("train --model dhtm --env pinball --agents 4 --steps 1000 --out run")
    results, board = json.loads((home / "run/results.json").read_text()), EventAccumulator("run").Reload()
    metrics, floor = results["metrics"], torchsr.train(model="random", env="pinball", agents=64, steps=300)
    assert (status, results["backend"]) == (0, "fused") and "Surprise was" in out
    assert metrics["final_return"] > floor.results["metrics"]["return"] + 0.1
    assert metrics["surprise_memory"] < metrics["surprise_frequencies"]
    assert {"predictions/episode", "maps/value"} <= set(board.Tags()["images"])
    grown = torchsr.load("run").agent.memory.segments.used.double().mean().item()
    assert board.Scalars("segments/count")[-1].value == pytest.approx(grown, rel=0.05)
    assert (home / "run/figures/predictions.png").exists() and torchsr.load("run").values().shape == (4, 1800)


@pytest.mark.parametrize(
    ("model", "env"), [("cscg", "aliased-room"), pytest.param("lstm", "corridors", marks=pytest.mark.slow)]
)
def test_a_run_in_chunks_that_is_resumed_within_a_batch_is_the_unbroken_run(home, model, env):
    options = {"model": model, "env": env, "agents": 2, "threads": 1, "backend": "torch", "progress": False}
    settings = {f"model.{key}": value for key, value in SMALL[model].items()}
    whole = torchsr.train(**options, set=settings, steps=50)
    torchsr.train(**options, set=settings | {"chunk": 1}, steps=21, out="run")
    resumed = torchsr.train(out="run", resume=True, steps=50)
    assert_same(resumed.agent.state_dict(), whole.agent.state_dict())


def test_dense_clone_graphs_have_no_kernel(cli):
    status, _, error = cli("train --model cscg --backend fused --set model.sparse=false")
    assert status == 2 and "model.sparse = false has none" in error


@pytest.mark.promise
def test_finished_experiments_are_kept_checked_and_not_run_again(home, monkeypatch):
    def experiment(episodes):
        return configure("dhtm", {"name": "pinball"}, [{"episodes": episodes}], SMALL["dhtm"], agents=2, threads=1)

    first = recording.record_all({"a": experiment(30)}, home, print)["a"]
    run = torchsr.train(experiment(30).table())
    assert first["returns"].ravel() == pytest.approx(run.episodes()["return"], abs=1e-5)
    total, count = run.agent.tallies()[measures.SURPRISE]
    assert measures.score(first, measures.SURPRISE) == pytest.approx((total / count).numpy())
    monkeypatch.setattr(recording, "record", lambda config: {"returns": np.ones(1)})
    both = recording.record_all({"a": experiment(30), "b": experiment(5)}, home, print)
    assert (both["a"]["sums"] == first["sums"]).all() and both["b"] == {"returns": 1}
    with pytest.raises(UserError, match="protocol.0.episodes = 30, not 31"):
        recording.record_all({"a": experiment(31)}, home, print)
    (home / "experiments/a.safetensors").write_bytes(b"cut short")
    with pytest.raises(UserError, match="a.safetensors is damaged"):
        recording.record_all({"a": experiment(30)}, home, print)


def test_the_race_is_fair_and_at_the_papers_size():
    configs = design.experiments(Options(), design.FULL)
    assert min(config.run.agents for config in configs.values()) >= 16
    shared = set(torchsr.SuccessorAgent.Settings.model_fields) - {"head"}
    for world in ("maze", "open"):
        own, *rivals = (configs[f"{world}-{name}"].model.model_dump(include=shared) for name in design.MEMORIES)
        assert rivals == [own] * 3


@pytest.mark.slow
@pytest.mark.parametrize("model", design.MEMORIES)
def test_agents_beat_random_and_memories_the_frequencies(model):
    found = late_scores(Machine(), model, 16)
    assert found["return"].mean() > late_scores(Machine(), "random", 1024)["return"].mean() + 0.1
    assert found["surprise"].mean() < found["entropy"].mean()


@pytest.mark.slow
def test_the_quick_reproduction_and_its_resumption(cli, home):
    assert cli("reproduce dhtm --quick --out out")[0] == 0
    claims = json.loads((home / "out/results.json").read_text())["claims"]
    assert {claim["figure"] for claim in claims} == {"3", "3, 8", "4", "5A", "5B"}
    assert "--resume" in cli("reproduce dhtm --quick --out out")[2]
    assert "is finished" in cli("reproduce dhtm --quick --out out --resume")[1]
    for name in ("results.json", "experiments/corridors-planning.safetensors"):
        (home / "out" / name).unlink()
    assert cli("reproduce dhtm --quick --out out --resume")[0] == 0
    assert json.loads((home / "out/results.json").read_text())["claims"] == claims
