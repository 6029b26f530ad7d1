"""``make gpu-check`` outlives its jobs, and the jobs run. Nothing here is timed."""

import json
import os
import time
from functools import partial

import pytest

from tests.gpu.common import needs_compiler
from torchsr.benchmarks import gpu, gpu_check, jobs
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.trainers.config import registry


def toy(ending):
    yield Figure("early", 1.0)
    yield jobs.ALONE
    if ending == "crashes":
        os.abort()
    if ending == "raises":
        raise ValueError("no good")
    if ending == "hangs":
        time.sleep(1000)
    with open("out/results.json") as file:  # noqa: PTH123
        yield Figure("failures on file", len(json.load(file)["failed"]), at_most=0)


@pytest.mark.promise
def test_it_writes_as_it_goes_and_carries_on_past_any_failure(home, monkeypatch):
    monkeypatch.setattr(jobs, "LONGEST_ALONE", 3)
    toys = {ending: partial(toy, ending) for ending in ("crashes", "raises", "hangs", "ends")}
    assert not gpu_check.check(toys, home / "out", 600, at_once=3)
    results = json.loads((home / "out/results.json").read_text())
    assert results["metrics"] == {f"{name}/early": 1 for name in toys} | {"ends/failures on file": 3}
    assert [reason.splitlines()[-1] for reason in results["failed"].values()] == [
        "its process died",
        "ValueError: no good",
        "it ran out of time",
    ]
    assert results["finished"] and results["missed"] == ["ends/failures on file"]


def test_it_has_a_job_for_every_model_and_needs_a_card(monkeypatch):
    assert set(registry.MODELS) < set(gpu_check.all_jobs("cuda"))
    monkeypatch.setattr(gpu_check.torch.cuda, "device_count", lambda: 0)
    with pytest.raises(SystemExit, match="no CUDA device"):
        gpu_check.main()


def test_the_targets_take_the_best_backend_for_4096_agents():
    metrics = {"sr-td by size, team of 16/4,096 agents": 9e8, "sr-td by size, team of 1/65,536 agents": 5e9}
    metrics |= {"JAX/4,096 agents": 3e8, "dhtm/all cores": 10, "dhtm/fused, team of 128, 9 agents at once": 19}
    metrics |= {"lstm/all cores": 10, "lstm/fused, team of 1, 9 agents at once": 1}
    metrics |= {"lstm compiled/compiled, 9 agents at once": 25}
    found = [(figure.value, figure.met) for figure in gpu_check.targets(metrics)]
    assert found == [(9e8, False), (3, True), (1.9, False), (2.5, True)]


@pytest.mark.promise
@needs_compiler
@pytest.mark.parametrize(
    "job", ["sr-td by size, team of 16", "sr-td by size, compiled", "q-learning", "q-learning compiled", "train", "EM"]
)
def test_a_job_finds_nothing_wrong_with_the_stand_in(card, undrawn, monkeypatch, job):
    small = {"POPULATIONS": (3, 8), "SECONDS": 0.05, "EM_ROWS": 500, "AGENTS": 3, "TRAIN_STEPS": 30}
    for name, value in small.items():
        monkeypatch.setattr(gpu, name, value)
    monkeypatch.setattr(gpu_check, "COMPILED", ["q-learning"])
    figures = [item for item in gpu_check.all_jobs("cuda")[job]() if item != jobs.ALONE]
    assert len(figures) > 1 and all(figure.met is not False for figure in figures)


def test_a_benchmark_on_a_card_replays_graphs_and_draws_nothing(card, monkeypatch):
    monkeypatch.setattr("torchsr.benchmarks.harness.train", None)
    timing = Machine("cuda").time("context-sr", backend="compiled", agents=4, steps=20)
    assert timing.backend == "compiled" and timing.rate > 0 and card.counts["replays"] > 3
