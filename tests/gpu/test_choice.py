"""``auto`` takes the quickest candidate, remembers it, and a run keeps it. The timings are given, not measured."""

import tomllib

import numpy as np
import pytest
import torch

import torchsr
from tests.gpu.common import needs_compiler, train
from tests.helpers import configure
from torchsr.core import backend
from torchsr.core.kernels.team import TEAMS
from torchsr.tabular.q_learning import QLearning
from torchsr.trainers.train.backends import choice, timing
from torchsr.trainers.train.backends.cuda import driver, first_contact, toolchain
from torchsr.trainers.train.backends.timing import Candidate, on_card, on_cores
from torchsr.trainers.train.plan import make_plan

pytestmark = pytest.mark.usefixtures("undrawn")

OPTIONS = {"model": "q-learning", "env": "open-field", "device": "cuda"}


class Own(QLearning):
    pass


def test_a_run_keeps_its_backend_when_it_is_resumed_or_repeated(home, monkeypatch):
    assert train(model=Own, steps=5, out="run").results["backend"] == "torch"
    assert tomllib.loads((home / "run/config.toml").read_text())["chosen"]["backend"] == "torch"
    monkeypatch.setattr(backend, "WORTH_COMPILING", 0)
    assert torchsr.train(out="run", resume=True, steps=10, progress=False).results["backend"] == "torch"
    assert torchsr.train("run/config.toml", progress=False).results["backend"] == "torch"
    assert torchsr.train("run/config.toml", model="q-learning", progress=False).results["backend"] == "fused"


@pytest.fixture
def rates(card, home, monkeypatch):
    """What each candidate is timed at. Each is taken out as it is used."""
    rates = {Candidate("fused", 1): 10, Candidate("fused", 16): 30, Candidate("fused", 128): 20}
    rates |= {Candidate("compiled"): 5, "cores": 1}
    monkeypatch.setattr(choice, "TEAMS", TEAMS)
    monkeypatch.setattr(first_contact, "AGENTS", 4)
    monkeypatch.setattr(timing, "on_card", lambda env, agent, device, candidate: rates.pop(candidate))
    monkeypatch.setattr(timing, "on_cores", lambda *_: rates.pop("cores"))
    return rates


def planned(**run):
    plan = make_plan(configure(**OPTIONS | run))
    return plan.backend, plan.team, " ".join(plan.notices)


@pytest.mark.promise
@needs_compiler
class TestOnACard:
    def test_the_quickest_is_remembered_for_that_card_and_size(self, rates, monkeypatch):
        first = dict(rates)
        assert planned(agents=100) == ("fused", 16, "") and not rates
        assert planned(agents=120, seed=1, settings={"gamma": 0.5}) == ("fused", 16, "")
        rates |= first | {Candidate("compiled"): 99}
        assert planned(agents=1000) == ("compiled", None, "")
        assert planned(agents=1000, backend="fused") == ("fused", 16, "")
        assert planned(agents=1000, team=128) == ("fused", 128, "")
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "another kind")
        rates |= first | {Candidate("fused", 1): 99}
        assert planned(agents=100) == ("fused", 1, "")

    def test_under_a_watchdog_only_a_block_takes_a_batch_of_learning(self, rates, monkeypatch):
        checked = []
        monkeypatch.setattr(first_contact, "fault", lambda config, device, team: checked.append(team))
        monkeypatch.setattr(driver, "has_watchdog", lambda device: True)
        assert planned(model="lstm", backend="fused") == ("fused", 128, "") and checked == [128]
        assert planned(backend="fused") == ("fused", 16, "") and checked == [128, *TEAMS]

    def test_it_says_if_the_cores_would_be_quicker(self, rates):
        rates["cores"] = 31
        for _ in range(2):
            assert "would be quicker than cuda:0: they were timed at 31 agent-steps" in planned()[2]

    def test_a_team_that_fails_its_check_is_no_candidate(self, rates, monkeypatch):
        def launch(entry, words, grid, device, launch=driver.launch):
            if grid.threads != 16:
                launch(entry, words, grid, device)

        monkeypatch.setattr(driver, "launch", launch)
        backend, team, notice = planned()
        assert (backend, team) == ("fused", 128) and "cannot run with teams of 16" in notice

    def test_a_run_keeps_its_team_unless_told_otherwise_and_moves_to_any_machine(self, rates, monkeypatch, capsys):
        def resumed(steps, **options):
            run = torchsr.train(out="run", resume=True, steps=steps, progress=False, **options)
            return run.results["backend"], run.results.get("team")

        first = dict(rates)
        assert train(**OPTIONS, steps=10, out="run").results["team"] == 16
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "another kind")
        assert resumed(20) == ("fused", 16)
        assert torchsr.train("run/config.toml", progress=False).results["team"] == 16
        rates |= first | {Candidate("compiled"): 99}
        assert resumed(30, backend="auto") == ("compiled", None)
        assert resumed(40, device="cpu") == ("fused", None)
        assert resumed(50, device="cuda", set={"team": 128}) == ("fused", 128)
        monkeypatch.setattr(toolchain, "installed", lambda: False)
        assert resumed(60) == ("compiled", None) and "numba-cuda is not installed" in capsys.readouterr().err
        plain = train(**OPTIONS | {"device": "cpu"}, steps=60)
        assert np.allclose(torchsr.load("run").values(), plain.values(), atol=1e-6)

    @pytest.mark.parametrize("candidate", [Candidate("fused", 16), Candidate("compiled")], ids=str)
    def test_a_candidate_is_timed_beyond_the_protocols_end_and_leaves_nothing(self, card, monkeypatch, candidate):
        clocks = []

        def rate(runner, rate=timing._rate):
            found = rate(runner)
            clocks.append(int(runner.time.min()))
            return found

        monkeypatch.setattr(timing, "_rate", rate)
        monkeypatch.setattr(timing, "SECONDS", 0.05)
        config = configure("q-learning", "open-field", [{"steps": 1}])
        held = card.held
        env, agent = timing.endless_sample(config, 3)
        assert on_card(env, agent, torch.device("cuda", 0), candidate) > 0 and card.held <= held
        assert on_cores(config, 3, "fused") > 0
        assert min(clocks) > 1 and not env.schedule.time.any() and not agent.q.is_cuda
