"""Each reproduction with --device cuda, far below --quick: the stand-in takes every operation through Python."""

import json

import pytest

from tests.conformance.cases import SMALL
from tests.gpu.common import needs_compiler
from torchsr.core import disk
from torchsr.trainers.config import registry
from torchsr.trainers.papers import study
from torchsr.trainers.papers.dhtm import design as dhtm
from torchsr.trainers.papers.dhtm import recording
from torchsr.trainers.papers.russek2017 import design as russek
from torchsr.trainers.papers.russek2017 import reproduction as russek_run
from torchsr.trainers.papers.vandemaele2024 import reproduction as vandemaele
from torchsr.trainers.papers.vertes2019 import experiments as vertes

pytestmark = [pytest.mark.promise, needs_compiler]

CUT = {
    model: {f"model.{key}": value for key, value in SMALL[model].items() if key not in ("depth", "on_policy")}
    for model in ("dhtm", "cscg", "lstm", "rwkv")
}
CUT["ddc"] = {"model.sleep_chains": 40, "model.wake_chains": 4, "model.survey_chains": 20, "model.refits": 1}
CUT["active-inference"] = {
    "model.space_tries": 1,
    "model.space_steps": 15_000,
    "model.task_visits": 500,
    "model.depth": 2,
}


@pytest.fixture
def shrunk(monkeypatch):
    config, showcase, read = study.Options.config, study.Study.train_showcase, disk.read

    def small_config(self, preset, model, agents, overrides):
        return config(self, preset, model, agents, {**overrides, **CUT.get(model, {})})

    def small_showcase(self, preset, model, agents, overrides=None):
        return showcase(self, preset, model, agents, {**(overrides or {}), **CUT.get(model, {})})

    monkeypatch.setattr(study.Options, "config", small_config)
    monkeypatch.setattr(study.Study, "train_showcase", small_showcase)
    monkeypatch.setattr(disk, "read", lambda name: b"" if name.endswith(".passed") else read(name))  # tested apart
    monkeypatch.setattr(russek_run, "size_of", lambda options: russek.Size(4, 1, 1, [0.1], [0.3]))
    monkeypatch.setattr(vertes, "QUICK", vertes.Size(2, 1, 1, 2, 20))
    monkeypatch.setattr(vandemaele, "QUICK", vandemaele.Size(2, 1))
    for name, condition in vandemaele.CONDITIONS.items():
        monkeypatch.setitem(vandemaele.CONDITIONS, name, condition._replace(steps=condition.steps // 5))
    monkeypatch.setattr(dhtm, "QUICK", dhtm.QUICK._replace(maze=2, open=4, blocked=4, corridors=8))
    monkeypatch.setattr(recording, "STRIDE", 20)


@pytest.mark.parametrize("paper", registry.PAPERS)
def test_a_small_reproduction_completes(card, shrunk, cli, home, paper):
    status, _, errors = cli(f"reproduce {paper} --quick --device cuda --threads 1 --out out")
    results = json.loads((home / "out/results.json").read_text())
    assert (status, results["device"]) == (0, "cuda") and len(results["claims"]) > 20 and card.counts["launches"]
    assert "cannot run" not in errors and "could not be" not in errors
