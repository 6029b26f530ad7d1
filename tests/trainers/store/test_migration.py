"""The step from format 1 to 2."""

import json
import shutil
import tomllib

import pytest

import torchsr
from tests.helpers import ROOT
from torchsr.trainers.config.resolve import flatten, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.migrations.formats import FORMAT, migrated_config

STORED = ROOT / "tests/stored"
CONFIGS = sorted(STORED.rglob("config.toml"))
RUNS = [path for path in CONFIGS if "fit" not in tomllib.loads(path.read_text())]


def name_of(path):
    return path.parent.relative_to(STORED).as_posix()


@pytest.mark.parametrize("path", CONFIGS, ids=name_of)
def test_a_config_keeps_every_value_and_migrates_once(path):
    stored = tomllib.loads(path.read_text())
    migrated = migrated_config(stored, path)
    assert migrated["format"] == FORMAT
    assert dict(flatten(migrated)) | dict(flatten(stored)) == dict(flatten(migrated)) | {"format": 1}
    assert migrated_config(migrated, path) == migrated


@pytest.mark.parametrize("path", RUNS, ids=name_of)
def test_no_default_of_today_replaces_a_stored_setting(path):
    stored = dict(flatten(tomllib.loads(path.read_text())))
    resolved = dict(flatten(resolve(gather([path])).table()))
    assert {key: resolved[key] for key in stored} == stored | {"format": FORMAT}


def test_a_config_may_name_a_world_by_the_module_that_it_then_had():
    config = resolve(gather([{"format": 1, "env": {"name": "torchsr.envs.builtin:FourRooms"}}]))
    assert config.env_class is torchsr.envs.FourRooms


@pytest.mark.usefixtures("undrawn")
def test_opening_changes_no_file_and_resuming_writes_the_present_format(home):
    folder = shutil.copytree(STORED / "format1/q-learning", home / "old")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert torchsr.load(folder).agent.q.any()
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
    resumed = torchsr.train(out=folder, resume=True, steps=120, backend="torch")
    assert tomllib.loads((folder / "config.toml").read_text())["format"] == FORMAT
    assert json.loads((folder / "results.json").read_text())["format"] == FORMAT
    assert torchsr.load(folder).agent.q.equal(resumed.agent.q)
