"""Oversize input is refused with its limit, before it takes the machine's memory or disk."""

import subprocess
import sys

import pytest
import torch

import torchsr
from torchsr.core.errors import UserError


def nested(depth):
    return [nested(depth - 1)] if depth else 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: torchsr.make_env("four-rooms", 10**11), "worlds need .* is free"),
        (lambda: torchsr.make_env("pinball", 10**11), "worlds need .* is free"),
        (lambda: torchsr.make_memory("identity", symbols=10**6), r"needs 4.0 TB of memory"),
        (lambda: torchsr.make_memory("cscg", symbols=10**6, sparse=False), "needs .* is free"),
        (lambda: torchsr.make_memory("online-cscg", symbols=10**6), "is free|at most|limit"),
        (lambda: torchsr.make_memory("dhtm", symbols=10**30), "the limit is 16,777,216"),
        (lambda: torchsr.make_env("t-maze", protocol=[{"steps": 1}] * 100_000), "the limit is 5,000"),
        (lambda: torchsr.make_env("t-maze", places={"a": nested(500)}), "more than 32 deep"),
        (lambda: torchsr.make_env("t-maze", max_steps=range(1, 10**20)), "more than 16,777,216 values"),
    ],
)
def test_python_refuses(call, words):
    with pytest.raises(UserError, match=words):
        call()


@pytest.mark.parametrize("depth", [40, 5000])
def test_deep_nesting_is_refused_in_a_file_and_in_a_flag(cli, home, depth):
    places = "{a=" + "[" * depth + "1" + "]" * depth + "}"
    (home / "deep.toml").write_text(f"[env]\nname = 't-maze'\nplaces = {places}\n")
    for command in ("train deep.toml", f"train --env t-maze --set env.places={places}"):
        status, _, errors = cli(command)
        assert status == 2
        assert "more than 32 deep" in errors


def test_a_run_whose_episodes_would_fill_the_disk_stops_at_once(cli):
    status, _, errors = cli("train --model random --env bandit --agents 4 --steps 1000000000000000 --backend torch")
    assert status == 2
    assert "about 4e+15 episodes" in errors
    assert "log.episodes=false" in errors


@pytest.mark.skipif(sys.platform != "linux", reason="only there does psutil read the cap")
def test_a_cap_on_the_process_counts_as_the_free_memory():
    program = (
        "import psutil, resource; from torchsr import make_memory; make_memory('identity', symbols=2); "
        "cap = psutil.Process().memory_info().vms + 10**9; resource.setrlimit(resource.RLIMIT_AS, (cap, cap)); "
        "make_memory('identity', symbols=25_000)"
    )
    errors = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False).stderr
    assert "UserError: one IdentityMemory of this size needs 2.5 GB" in errors


class Shared(torchsr.Agent):
    def __init__(self, settings, spaces, population):
        super().__init__(settings, spaces, population)
        self.net = torch.nn.Embedding(spaces.states, spaces.actions)

    def act(self, observation):
        return self.net(observation.state).argmax(1)

    def learn(self, step):
        pass


def test_a_tensor_without_an_agent_axis_stops_a_run_before_it_begins(home):
    with pytest.raises(UserError, match=r"net.weight of .* has no agent axis"):
        torchsr.train(model=Shared, agents=16, steps=30, out="run", set={"chunk": 8})
    assert not (home / "run").exists()
