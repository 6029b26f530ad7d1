"""Folders that commit 4419d93 wrote open whole, and its runs resume. Never regenerate them.

Most pictures, reports and logs are left out, for their size. Every move in the runs was forced.
"""

import shutil

import numpy as np
import pandas as pd
import pytest

import torchsr
from tests.fit.common import explained
from tests.helpers import ROOT, assert_same, in_format_1, snapshot, trained
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.store.checkpoint import Saved, state_of

STORED = ROOT / "tests/stored/4419d93"
TASKS = ["bandit", "two-step", "radial-maze", "t-maze", "linear-track"]
RUNS = [*TASKS, "minigrid", "sweep", "comparison/sr-td", "cscg-sparse", "ddc"]
RUNS += [pytest.param("flat-active-inference", marks=pytest.mark.promise)]

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.mark.parametrize("name", RUNS)
def test_a_run_holds_what_its_config_makes(name):
    old = torchsr.load(STORED / name)
    config = resolve(gather([old.config]))
    env, agent, episodes = trained(config, old.results["steps"], size=old.config["agents"])
    stored = {key for key in Saved(old.path, 0, config).shapes if key.startswith(("env.", "agent."))}
    assert stored <= state_of(old.env, old.agent).keys()
    tolerance = 1e-2 if name == "ddc" else 1e-4  # ddc solves linear systems, which magnify a processor's rounding
    assert_same(in_format_1(snapshot(old.env, old.agent)), in_format_1(snapshot(env, agent)), tolerance)
    assert old.episodes()["steps"].tolist() == [steps for own in episodes for _, steps, *_ in own]


@pytest.mark.promise
@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_on_like_a_new_one(home, name):
    shutil.copytree(STORED / name, "old")
    resumed = torchsr.train(out="old", resume=True, steps=90)
    new = torchsr.train("old/config.toml", out="new")
    assert resumed.results["steps"] == 90
    for table in ("episodes.csv", "by_phase.csv"):
        assert (resumed.path / table).read_bytes() == (new.path / table).read_bytes()


def test_a_comparison_goes_on_and_is_watched(home):
    shutil.copytree(STORED / "comparison", "old")
    config = {"protocol": [{"explore": True}], "env": "room.txt", "agents": 2, "steps": 90, "backend": "torch"}
    found = torchsr.compare("q-learning,sr-td", config, out="old", resume=True, progress=False)
    assert [run.results["steps"] for run in found.runs.values()] == [90, 90]
    assert torchsr.watch("old", steps=2).exists()


@pytest.mark.parametrize(("name", "data"), [("graph-sparse", "words.csv"), ("graph-noisy", "noisy.csv")])
def test_a_graph_decodes_its_data_as_it_did(name, data):
    fit = torchsr.load(STORED / name)
    assert (type(fit.stored).__name__ == "SparseCSCG") == (name == "graph-sparse")
    assert fit.noise == pytest.approx(0.02 if name == "graph-noisy" else 0)
    assert fit.apply(STORED / data).states.tolist() == pd.read_csv(fit.path / "states.csv")["state"].tolist()


def test_contexts_keep_the_place_of_a_row_that_was_left_out():
    expected = np.arange(24) % 2
    expected[5] = -1
    assert torchsr.load(STORED / "contexts-wide").contexts.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("choices-hierarchical", "hybrid"),
        ("choices-hierarchical", "q-learning+forgetting"),
        ("choices-offers", "q-learning"),
        ("choices-offers", "tiny-rnn"),
        ("choices-mixture", "sr-td+q-learning"),
    ],
)
@pytest.mark.promise
def test_choices_replay_to_their_likelihoods(name, model):
    found = torchsr.load(STORED / name)
    assert "second_repeat" not in found.model(model).free
    for subject, fit in found.fits[model].items():
        replayed = explained(found.model(model), fit.parameters, found.data.subjects[subject]).logs.sum()
        assert replayed == pytest.approx(fit.log_likelihood + fit.held_out_log_likelihood, rel=1e-4)
