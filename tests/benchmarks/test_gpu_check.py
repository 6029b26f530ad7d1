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


@pytest.mark.promise
@needs_compiler
@pytest.mark.parametrize("job", ["sr-td fused", "sr-td compiled", "sr-td torch", "sr-td", "active-inference", "EM"])
def test_a_job_finds_nothing_wrong_with_the_stand_in_but_its_speed(card, monkeypatch, job):
    small = {"POPULATIONS": (8, 40), "SECONDS": 0.05, "EM_ROWS": 500, "TABULAR_AGENTS": (8, 2)}
    for name, value in (small | {"AGENTS": {"active-inference": (4, 2)}}).items():
        monkeypatch.setattr(gpu, name, value)
    figures = [item for item in gpu_check.all_jobs("cuda")[job]() if item != jobs.ALONE]
    assert len(figures) > 1 and all(figure.met is not False or figure.unit == "×" for figure in figures)


def test_a_benchmark_on_a_card_replays_graphs_and_draws_nothing(card, monkeypatch):
    monkeypatch.setattr("torchsr.benchmarks.harness.train", None)
    timing = Machine("cuda").time("context-sr", backend="compiled", agents=4, steps=20)
    assert timing.backend == "compiled" and timing.rate > 0 and card.counts["replays"] > 3
