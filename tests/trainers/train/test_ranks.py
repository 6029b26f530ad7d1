"""Two processes on loopback make the run that one does."""

import os
import subprocess
import time

import psutil
import pytest

import torchsr
from tests.helpers import ROOT, assert_same
from torchsr.benchmarks.scale import launcher

ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
RUN = {"env": "room.txt", "agents": 6, "progress": False}


def launch(ranks, arguments):
    command = [*launcher(ranks), "train", *arguments.split()]
    return subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def assert_alike(run, alone):
    assert (run.path / "episodes.csv").read_bytes() == (alone.path / "episodes.csv").read_bytes()
    assert run.results["metrics"] == alone.results["metrics"]
    assert_same(run.agent.state_dict(), alone.agent.state_dict(), 0)


def test_two_ranks_make_one_run_which_one_process_resumes(home):
    alone = torchsr.train(**RUN, steps=500, set={"model.gamma": [0.8, 0.9]})
    with launch(2, "--env room.txt --agents 6 --steps 200 --set model.gamma=[0.8,0.9] --out run") as process:
        output = process.communicate()[0]
    assert process.returncode == 0 and output.count("The run is in run") == 1, output
    assert len(list(home.glob("run/checkpoint/*"))) == 2 and len(list(home.glob("run/events*"))) == 1
    assert_alike(torchsr.train(out="run", resume=True, steps=500), alone)
    assert (home / "run/sweep.csv").read_text() == (alone.path / "sweep.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
def test_a_run_resumes_under_three_ranks_after_one_is_killed(home, victim):
    with launch(
        2, "--env room.txt --agents 6 --steps 1000000000 --set log.checkpoint_seconds=0.01 --out run"
    ) as process:
        while len(list(home.glob("run/checkpoint/*"))) < 2:
            assert process.poll() is None
            time.sleep(0.002)
        next(child for child in psutil.Process(process.pid).children() if child.environ()["RANK"] == str(victim)).kill()
        process.communicate(timeout=120)
    steps = int(torchsr.load("run").env.schedule.time.max()) + 1000
    with launch(3, f"--out run --resume --steps {steps}") as process:
        output = process.communicate()[0]
    assert process.returncode == 0 and "only that many" in output, output
    assert_alike(torchsr.load("run"), torchsr.train(**RUN, steps=steps))


def test_other_commands_refuse_to_run_on_several_ranks(cli, monkeypatch):
    for name, value in (("RANK", "0"), ("WORLD_SIZE", "2"), ("MASTER_ADDR", "127.0.0.1")):
        monkeypatch.setenv(name, value)
    status, _, error = cli("reproduce sanders2020")
    assert status == 2 and "only train runs under torchrun" in error
