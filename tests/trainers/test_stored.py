"""Run folders written by each released format open whole. Never regenerate them."""

import shutil

import pytest

import torchsr
from tests.helpers import ROOT, assert_same
from torchsr.trainers.sources import FORMAT

RUNS = sorted(path.parent for path in (ROOT / "tests/stored").glob("format*/*/checkpoint"))


def test_every_format_is_stored():
    assert {run.parent.name for run in RUNS} == {f"format{number + 1}" for number in range(FORMAT)}


@pytest.mark.parametrize("stored", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_run_opens_and_goes_on_like_a_new_one(home, stored):
    shutil.copytree(stored, "old")
    old, same = torchsr.load("old"), torchsr.train("old/config.toml", out="same")
    assert old.results["metrics"] == pytest.approx(same.results["metrics"])
    assert len(old.episodes()) and (old.episodes() == same.episodes()).all()
    assert_same(old.agent.state_dict(), same.agent.state_dict())

    resumed, new = torchsr.train(out="old", resume=True, steps=200), torchsr.train("old/config.toml", out="new")
    assert (resumed.episodes() == new.episodes()).all()
    assert_same(resumed.agent.state_dict(), new.agent.state_dict())
