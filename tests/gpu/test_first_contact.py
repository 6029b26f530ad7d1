"""Code that is new to a card is checked beside the Module; what fails steps down a level and harms nothing."""

import json
import os

import numpy as np
import pytest
import torch

import torchsr
from tests.gpu.common import needs_compiler, train
from tests.helpers import ROOT, assert_same, configure
from tests.stand_in import runtime
from torchsr.tabular.q_learning import QLearning
from torchsr.trainers.train.backends import graphs, trial
from torchsr.trainers.train.backends.cuda import driver, first_contact, runner, toolchain
from torchsr.trainers.train.backends.cuda.first_contact import _passes_apart

pytestmark = pytest.mark.usefixtures("undrawn")

OPTIONS = {"model": "q-learning", "agents": 16, "steps": 60, "set": {"env.max_steps": 20}}


def assert_unharmed(run, backend):
    plain = train(**OPTIONS, backend="torch")
    assert run.results["backend"] == backend and np.array_equal(run.episodes(), plain.episodes())
    assert_same(run.agent.state_dict(), plain.agent.state_dict(), 1e-6)
    assert_same(dict(run.env.named_buffers()), dict(plain.env.named_buffers()), 0)


def test_any_block_is_replayed_and_a_pass_is_remembered(card, home, capsys, monkeypatch):
    assert_unharmed(train(**OPTIONS, device="cuda", backend="compiled"), "compiled")
    assert not capsys.readouterr().err
    monkeypatch.setattr(trial, "drive", None)
    card.counts.clear()
    train(**OPTIONS | {"steps": 26}, device="cuda", backend="compiled")  # blocks of 1, and of at most 8 and 25
    assert 5 <= card.counts["replays"] <= 26 and card.counts["launches"] > 0 and not capsys.readouterr().err
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "another kind")
    assert train(**OPTIONS, device="cuda", backend="compiled").results["backend"] == "torch"  # it tried to check


def test_a_step_that_cannot_be_captured_stays_compiled(card, home, capsys):
    class Waits(QLearning):
        def learn(self, step):
            step.reward.sum().item()
            super().learn(step)

    assert_unharmed(train(**OPTIONS | {"model": Waits}, device="cuda"), "compiled")
    assert "compiled without one (RuntimeError" in capsys.readouterr().err
    assert not card.counts["replays"] and len(runtime.STREAMS) == 1


def test_a_graph_that_replays_wrongly_is_dropped(card, home, capsys, monkeypatch):
    def forgetful(self, replay=runtime.Graph.replay):
        self.operations = [operation for operation in self.operations if "scatter" not in str(operation[0])]
        replay(self)

    monkeypatch.setattr(runtime.Graph, "replay", forgetful)
    assert_unharmed(train(**OPTIONS, device="cuda", backend="compiled"), "compiled")
    assert "compiled without one (agent.q differs" in capsys.readouterr().err


def test_code_that_is_compiled_wrongly_gives_way_to_torch(card, home, capsys, monkeypatch):
    monkeypatch.setattr(
        graphs, "compile_and_run", lambda step: graphs.Compiled(lambda: (step(), step.agent.q.add_(0.01)), "wrong")
    )
    assert_unharmed(train(**OPTIONS, device="cuda", backend="compiled"), "torch")
    assert "the torch backend runs (agent.q differs from the Module's for 16 of 16 agents)" in capsys.readouterr().err


def test_without_numba_cuda_the_compiled_backend_runs_and_says_how_to_get_it(card, home, capsys, monkeypatch):
    monkeypatch.setattr(toolchain, "installed", lambda: False)
    assert_unharmed(train(**OPTIONS, device="cuda"), "compiled")
    assert 'pip install ".[cuda]"' in capsys.readouterr().err
    with pytest.raises(torchsr.UserError, match="numba-cuda is not installed"):
        train(**OPTIONS, device="cuda", backend="fused")


def test_one_agent_with_a_wrong_clock_or_many_with_a_wrong_number_are_a_mismatch():
    expected = {"env.schedule.time": torch.ones(16, dtype=torch.int64), "agent.q": torch.rand(16, 3) + 1}

    def with_errors(name, agents, error):
        found = {key: tensor.clone() for key, tensor in expected.items()}
        found[name][:agents] += error
        trial.compare(trial.Outcome(found, expected), trial.Outcome(expected, expected))

    with_errors("agent.q", 16, 1e-5), with_errors("agent.q", 1, 1)
    for fault in (("agent.q", 2, 0.01), ("agent.q", 16, torch.nan), ("env.schedule.time", 1, 1)):
        with pytest.raises(trial.Mismatch, match=fault[0]):
            with_errors(*fault)


@pytest.mark.promise
@needs_compiler
class TestKernels:
    def test_a_pass_is_remembered_for_that_kind_of_card(self, card, home, capsys, monkeypatch):
        assert_unharmed(train(**OPTIONS, device="cuda"), "fused")
        assert "checking the kernel" in capsys.readouterr().err
        monkeypatch.setattr(first_contact, "check", None)
        assert train(**OPTIONS, device="cuda").results["backend"] == "fused" and not capsys.readouterr().err
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "another kind")
        assert train(**OPTIONS, device="cuda").results["backend"] == "compiled"

    @pytest.mark.parametrize("fault", ["rate", "epsilon", "refused"])
    def test_a_faulty_kernel_gives_way_to_the_compiled_step(self, card, home, capsys, monkeypatch, fault):
        """Forced steps show a wrong rate, and only the free one a wrong choice."""
        from cuda.bindings import driver as cuda

        def swapped(self, *given, words=runner.Launch.words):
            model = self.shared.model
            wrong = {"rate": model.gamma} if fault == "rate" else {"policy": model.policy._replace(epsilon=model.gamma)}
            self.shared = self.shared._replace(model=model._replace(**wrong))
            return words(self, *given)

        with pytest.MonkeyPatch.context() as patch:
            if fault == "refused":
                patch.setattr(cuda, "cuLaunchKernel", lambda *_: (cuda.CUresult.CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES,))
            else:
                patch.setattr(runner.Launch, "words", swapped)
            assert_unharmed(train(**OPTIONS, device="cuda", backend="fused"), "compiled")
        notice = capsys.readouterr().err
        assert "so the compiled backend does" in notice and ("OUT_OF" if fault == "refused" else "differs") in notice

    @pytest.mark.parametrize("dies", [False, True])
    def test_the_check_runs_in_a_process_of_its_own(self, card, home, monkeypatch, dies):
        (home / "sitecustomize.py").write_text(
            "import os\n"
            "from tests.stand_in import stand_in\n"
            "from torchsr.trainers.train.backends.cuda import driver\n"
            "card = stand_in()\n"
            "card.__enter__()\n" + "driver.launch = lambda *_: os.abort()\n" * dies
        )
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(home), str(ROOT)]))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(first_contact, "_passes_apart", _passes_apart)
            found = first_contact.fault(configure("q-learning"), torch.device("cuda", 0), 16)
        assert found == ("its check died with status -6" if dies else None) and not card.counts["fused launches"]

    def test_a_process_that_finds_no_card_leaves_the_check_to_this_one(self, card):
        assert not _passes_apart(configure("q-learning"), torch.device("cuda", 0), 16)

    def test_the_doctor_reports_backends_and_checks(self, card, cli, monkeypatch):
        from torchsr.trainers.config import registry

        monkeypatch.setattr(registry, "MODELS", {name: registry.MODELS[name] for name in ("sr-td", "q-learning")})
        monkeypatch.setenv("COLUMNS", "200")
        status, out, _ = cli("doctor")
        rows = [" ".join(line.split()) for line in out.splitlines()]
        assert status == 0 and "Stand-in" in out and "numba-cuda" in out
        assert {
            "sr-td four-rooms fused, team of 1 it was timed as the quickest",
            "q-learning four-rooms fused or compiled its first run times both",
        } <= set(rows)
        assert {"sr-td, fused, team of 128 passed", "sr-td, compiled as a graph passed"} <= set(rows)
        assert "card compute capability 9.0 passed" in rows
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(torch.cuda, "get_device_name", lambda device: "broken")
            patch.setattr(driver, "launch", lambda *_: None)
            status, out, _ = cli("doctor --device cuda")
        assert status == 1 and "differs from the Module's" in out

    def test_a_card_that_is_too_old_is_told_what_to_install(self, card, cli, monkeypatch):
        monkeypatch.setattr(toolchain, "nvvm_version", lambda: "13.0.88")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 0))
        monkeypatch.setenv("COLUMNS", "400")
        status, out, _ = cli("doctor")
        assert status == 1 and "numba-cuda[cu12]" in out
        status, _, errors = cli("train --model q-learning --env room.txt --agents 2 --steps 5 --device cuda")
        assert status == 0 and "so the compiled backend does" in errors and "numba-cuda[cu12]" in errors


def test_the_doctor_on_a_cpu(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    status, out, _ = cli("doctor --device cpu")
    rows = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0 and {"ddc noisy-box fused it has a kernel", "sr-td, fused passed"} <= set(rows)
    assert all(
        any(row.startswith(f"{model} ") for row in rows) for model in json.loads(cli("list --json")[1])["models"]
    )
    assert cli("doctor --device cuda:99")[0] == 2
