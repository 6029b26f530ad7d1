"""Folders after a kill, a full disk or damage; on a file system without locks; and side by side in TensorBoard."""

import errno
import fcntl
import os
import shutil
import signal
import subprocess
import sys

import pytest
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

import torchsr
from tests.helpers import ROOT
from torchsr import UserError

pytestmark = pytest.mark.usefixtures("undrawn")

FITS = {
    "graph": "fit graph data.csv --clones 1 --iterations 1",
    "contexts": "fit contexts data.csv",
    "choices": "fit choices data.csv --models random",
    "analyse": f"analyse {ROOT / 'tests/stored/format1/choices'}",
}


@pytest.fixture
def data(home):
    (home / "data.csv").write_text("observation,action,reward\n" + "1,0,1\n2,1,0\n" * 5)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("kind", FITS)
@pytest.mark.parametrize("full_at", ["first", "last"])
def test_a_fit_that_met_a_full_disk_runs_again_and_leaves_a_users_files(cli, home, monkeypatch, kind, full_at):
    replace, written = os.replace, []

    def failing(source, target):
        written.append(target)
        if len(written) == 2 if full_at == "first" else str(target).endswith("results.json"):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as full:
        full.setattr("pathlib.Path.replace", failing)
        status, _, error = cli(f"{FITS[kind]} --out fit")
    assert status == 2 and "No space left" in error
    (home / "fit/notes.txt").write_text("mine")
    assert cli(f"{FITS[kind]} --out fit")[0] == 0 and (home / "fit/notes.txt").exists()
    assert len(list(home.glob("fit/events*"))) == (kind != "analyse") and cli(f"{FITS[kind]} --out fit")[0] == 2


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("command", [FITS["graph"], FITS["contexts"], "train --env room.txt --steps 5 --backend torch"])
def test_a_disk_that_fills_under_the_tensorboard_log_is_an_error(cli, home, monkeypatch, command):
    def write(_, record):
        if b"brain.Event" not in record:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", write)
    status, _, error = cli(f"{command} --out full")
    assert status == 2 and "No space left" in error and not (home / "full/results.json").exists()


@pytest.mark.usefixtures("data")
def test_a_killed_fit_says_so_and_runs_again(cli, home):
    program = (
        "import os, torchsr, torchsr.trainers.figures as figures\n"
        f"figures.new_figure = lambda *_: os.kill(os.getpid(), {signal.SIGKILL:d})\n"
        "torchsr.fit_contexts('data.csv', out='fit')"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    with pytest.raises(UserError, match="has not finished"):
        torchsr.load("fit")
    assert cli(f"{FITS['graph']} --out fit")[0] == 0 and not (home / "fit/contexts.csv").exists()


@pytest.mark.usefixtures("data")
def test_a_fit_does_not_replace_an_unfinished_run_or_a_users_table(cli, home):
    shutil.copytree(ROOT / "tests/stored/format1/sr-td", "run")
    (home / "run/results.json").unlink()
    (home / "mine").mkdir()
    (home / "mine/summary.csv").write_text("mine")
    assert [cli(f"{FITS['contexts']} --out {folder}")[0] for folder in ("run", "mine")] == [2, 2]


DAMAGE = {
    "empty": lambda text: "",
    "zeros": lambda text: "\0" * len(text),
    "cut in a line": lambda text: text[:14],
    "cut after a line": lambda text: text.partition("\n")[0],
    "no format": lambda text: text.replace("format = 1", ""),
    "a list": lambda text: "fit = [1]\n" + text.replace("fit =", "fat ="),
}


@pytest.mark.parametrize("kind", ["sr-td", "choices", "graph"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_config_is_named(cli, home, kind, damage):
    config = shutil.copytree(ROOT / "tests/stored/format1" / kind, home / "run") / "config.toml"
    config.write_text(DAMAGE[damage](config.read_text()))
    for command in ["analyse run", *["train --out run --resume"] * (kind == "sr-td" and damage != "a list")]:
        status, _, error = cli(command)
        assert status == 2 and "run/config.toml" in error


def test_a_stored_setting_that_makes_no_sense_is_the_files_fault(cli, home):
    config = shutil.copytree(ROOT / "tests/stored/format1/sr-td", home / "run") / "config.toml"
    config.write_text(config.read_text().replace("gamma", "gamm"))
    assert "run/config.toml cannot be used: unknown key 'model.gamm'" in cli("train --out run --resume")[2]


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_used_with_a_notice(cli, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    for command in ("train --env room.txt --agents 2 --steps 5 --backend torch", FITS["contexts"]):
        status, _, error = cli(command)
        assert status == 0 and "has no locks" in error


def test_the_hparams_tab_has_the_columns_of_every_run(home):
    small = {"env": "room.txt", "agents": 2, "steps": 60, "backend": "torch"}
    torchsr.train(model="q-learning", out="runs/a", **small)
    torchsr.train(model="sr-td", out="runs/b", **small)
    torchsr.train(model="sr-mb", set=["model.policy_rate=[0.1,0.2]"], out="runs/c", **small)
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory("runs").Reload()
    board = backend_context.Context(
        base_plugin.TBContext(data_provider=data_provider.MultiplexerDataProvider(runs, "runs"))
    )
    request, everything = (
        context.RequestContext(),
        api_pb2.ListSessionGroupsRequest(allowed_statuses=range(4), slice_size=99),
    )
    experiment = board.experiment_from_metadata(
        request, "", True, board.hparams_metadata(request, ""), board.hparams_from_data_provider(request, "", None)
    )
    assert {column.name for column in experiment.hparam_infos} >= {"model.rate", "model.sr_rate", "model.policy_rate"}
    groups = list_session_groups.Handler(request, board, "", everything).run().session_groups
    assert len(groups) == 4 and all("results/episodes" in [m.name.tag for m in group.metric_values] for group in groups)
