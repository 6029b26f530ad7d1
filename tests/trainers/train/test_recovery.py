"""Kills, interrupts and damage."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import torchsr
from tests.helpers import ROOT
from torchsr.trainers.store import checkpoint, journal

pytestmark = pytest.mark.usefixtures("undrawn")

RUN = {
    "env": "room.txt",
    "agents": 6,
    "steps": 400,
    "progress": False,
    "set": {"chunk": 4, "log.checkpoint_seconds": 0},
}


def episodes(run):
    return (run.path / "episodes.csv").read_bytes()


def test_a_crash_at_any_write_loses_nothing(home, monkeypatch):
    """Each file reaches the disk through fsync, so copying the folder there shows what a kill would leave."""
    fsync, count = os.fsync, itertools.count()

    def copy_then_sync(descriptor):
        shutil.copytree("run", f"crash-{next(count)}")
        fsync(descriptor)

    monkeypatch.setattr("torchsr.trainers.train.loop.show_results", lambda *_: None)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", copy_then_sync)
        whole = torchsr.train(out="run", **RUN)
    crashes = list(home.glob("crash-*"))
    assert len(crashes) > 10
    for folder in crashes:
        resumed = torchsr.train(out=folder, resume=True, **RUN)
        assert (episodes(resumed), resumed.results["metrics"]) == (episodes(whole), whole.results["metrics"])


@pytest.mark.parametrize(
    ("number", "status"),
    [
        (signal.SIGKILL, -9),
        (signal.SIGTERM, 143),
        (signal.SIGINT, 130),
    ],
)
@pytest.mark.promise
def test_a_signal_loses_nothing(home, number, status):
    every = 0.01 if number == signal.SIGKILL else 1000  # the other two must write their own checkpoint
    command = (
        f"-m torchsr train --env room.txt --agents 2 --steps 1000000000 --set log.checkpoint_seconds={every} --out run"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        [sys.executable, *command.split()], env=environment, stderr=subprocess.PIPE, text=True
    ) as process:
        while sum(path.stat().st_size for path in home.glob("run/journal/*")) < 100_000:
            assert process.poll() is None
            time.sleep(0.002)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1] and process.returncode == status
    run = torchsr.load("run")
    steps = int(run.env.schedule.time[0]) + 1000
    assert run.results == {} and steps > 1000
    resumed = torchsr.train(out="run", resume=True, steps=steps)
    assert episodes(resumed) == episodes(torchsr.train(env="room.txt", agents=2, steps=steps))


def flip(position):
    return lambda data: data[:position] + bytes([data[position] ^ 1]) + data[position:][1:]


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("checkpoint/agents-000000004.safetensors", lambda data: data[: len(data) // 2]),
        ("checkpoint/agents-000000000.safetensors", lambda data: b""),
        ("checkpoint/agents-000000000.safetensors", lambda data: b"no checkpoint at all"),
        ("checkpoint/agents-000000004.safetensors", flip(-300)),
        ("checkpoint/agents-000000000.safetensors", lambda data: data.replace(b'clock\\": 400', b'clock\\": 300')),
        ("journal/agents-000000004.bin", flip(20)),
        ("journal/agents-000000000.bin", lambda data: data[:-1]),
    ],
)
def test_damage_is_named_and_the_advice_works(cli, home, name, damage):
    whole, path = episodes(torchsr.train(out="run", **RUN)), home / "run" / name
    path.write_bytes(damage(path.read_bytes()))
    status, _, error = cli("train --out run --resume --steps 500")
    assert status == 2 and "damaged" in error and name in error
    assert episodes(torchsr.load("run")) == whole and torchsr.load("run").results["steps"] == 400
    if "checkpoint" in name:
        with pytest.raises(torchsr.UserError, match="damaged"):
            torchsr.load("run").values()
    (home / "run/checkpoint" / f"{path.stem}.safetensors").unlink()
    assert episodes(torchsr.train(out="run", resume=True)) == whole


def test_a_config_edited_under_its_checkpoint_is_refused(home):
    torchsr.train(out="run", **RUN)
    path = home / "run/config.toml"
    path.write_text(path.read_text().replace("gamma = 0.95", "gamma = 0.5"))
    with pytest.raises(torchsr.UserError, match="saved with model.gamma = 0.95"):
        torchsr.train(out="run", resume=True, steps=500)


@pytest.mark.parametrize(("module", "writer"), [(checkpoint, "save_file"), (journal, "append")])
def test_a_full_disk_is_named_and_loses_nothing(home, monkeypatch, module, writer):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    torchsr.train(out="run", **RUN | {"steps": 100})
    with monkeypatch.context() as patch, pytest.raises(torchsr.UserError, match="No space left"):
        patch.setattr(module, writer, full)
        torchsr.train(out="run", resume=True, **RUN)
    assert episodes(torchsr.train(out="run", resume=True)) == episodes(torchsr.train(**RUN))
