"""The compiled path, short of the capture itself, and users' own classes."""

import pytest
import torch

import torchsr
from tests.helpers import configure, trained
from torchsr.core.backend import choose_backend
from torchsr.core.spaces import Spaces
from torchsr.envs.mazes.maze import Maze
from torchsr.tabular.sr_td import SRTD
from torchsr.trainers.train.backends import fused, graphs

pytestmark = pytest.mark.usefixtures("undrawn")


class RightThenDown(torchsr.Agent):
    def act(self, observation):
        return 1 + (observation.state >= 3).long()

    def learn(self, step):
        pass


class CountsInPython(RightThenDown):
    calls = 0

    def learn(self, step):
        self.calls += 1


class Bandit(torchsr.Env):
    spaces = Spaces(actions=2, states=1)

    def observe(self):
        time = self.schedule.time.clone()
        return torchsr.Observation(time * 0, time, (time >= 0)[:, None].expand(-1, 2))

    def move(self, action, moving):
        return action.float(), moving

    def restart(self, which):
        pass


def train(**options):
    return torchsr.train(**{"env": "room.txt", "agents": 3, "steps": 100, "progress": False, **options})


@pytest.fixture
def quick_compiler(monkeypatch):
    monkeypatch.setattr(graphs, "_lower", torch._dynamo.lookup_backend("aot_eager"))
    torch._dynamo.reset()
    yield
    torch._dynamo.reset()


def test_a_compiled_run_resumes_and_changes_backend(home, quick_compiler):
    options = {"model": "q-learning", "agents": 4, "set": {"chunk": 2}}
    assert train(backend="compiled", steps=230, out="run", **options).results["backend"] == "compiled"
    train(backend="torch", steps=270, out="run", resume=True, **options)
    resumed = train(backend="fused", steps=300, out="run", resume=True, **options)
    assert resumed.episodes().tolist() == train(steps=300, **options).episodes().tolist()


def test_if_compiling_fails_torch_runs_and_says_so(home, quick_compiler, monkeypatch, capsys):
    def fail(*_):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(graphs, "_lower", fail)
    run = train(model="random", backend="compiled")
    assert run.results["backend"] == "torch" and "so the torch backend runs" in capsys.readouterr().err
    assert run.episodes().tolist() == train(model="random").episodes().tolist()


def test_a_step_that_keeps_state_in_python_is_not_replayed(home, quick_compiler):
    run = train(model=CountsInPython, backend="compiled")
    assert (run.results["backend"], run.agent.calls) == ("torch", 100)


def test_a_users_own_agent_and_world(home):
    run = train(model=RightThenDown)
    assert run.results["backend"] == "torch" and set(run.episodes()["steps"]) == {5}
    assert isinstance(torchsr.load(run.path).agent, RightThenDown)
    assert train(model="q-learning", env=f"{__name__}:Bandit", steps=400).results["metrics"]["final_return"] > 0.85
    with pytest.raises(torchsr.UserError, match="RightThenDown has none"):
        train(model=RightThenDown, backend="fused")


def test_auto_picks_the_fastest_that_applies():
    class Changed(SRTD):
        pass

    cpu, cuda = torch.device("cpu"), torch.device("cuda")
    cases = [(cpu, SRTD, 1), (cuda, SRTD, 1), (cpu, Changed, 1), (cpu, Changed, 10**9), (cuda, Changed, 1)]
    assert [choose_backend("auto", device, Maze, agent, None, work) for device, agent, work in cases] == [
        "fused",
        "fused",
        "torch",
        "compiled",
        "compiled",
    ]


@pytest.mark.parametrize("model", ["sr-td", "value-iteration"])
def test_the_fused_loop_goes_on_when_its_records_are_full(monkeypatch, model):
    expected = trained(configure(model), 500, "fused", 40)[2]
    monkeypatch.setattr(fused, "RECORDS_PER_CALL", 3)
    assert trained(configure(model), 500, "fused", 40)[2] == expected
