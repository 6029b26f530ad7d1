"""Whole commands with --device cuda. The stand-in refuses mixed devices, and waits for the host inside a graph."""

import copy
import shutil

import numpy as np
import pytest
import torch

import torchsr
from tests.conformance.cases import CASES, for_model
from tests.gpu.common import moved, train
from tests.helpers import advance, assert_same, snapshot, trained, transitions
from torchsr.benchmarks.rooms import room_walk
from torchsr.benchmarks.two_step_subjects import two_step_table
from torchsr.cscg import placement, scan
from torchsr.tabular.q_learning import QLearning
from torchsr.trainers.config import registry
from torchsr.trainers.train.backends.cuda import toolchain

pytestmark = pytest.mark.usefixtures("undrawn")

promise = pytest.mark.promise
HOST_WORK = {"cscg": "the EM of", "active-inference": "learning the maps"}
HOST_WORK["flat-active-inference"] = "learning and planning"


def assert_no_step_down(errors):
    assert "so the" not in errors or not toolchain.installed(), errors
    assert "so it runs" not in errors and "torch backend runs" not in errors, errors


@promise
@pytest.mark.parametrize("model", registry.MODELS)
def test_a_run_is_resumed_on_the_card_and_is_the_cpus(gpu, home, capsys, model):
    backend = "compiled" if model == "cscg" else "auto"  # test_papers.py has its kernel
    table = for_model(model, agents=4, chunk=2, backend=backend).table()
    torchsr.train(table, steps=1, device="cuda", out="run", progress=False)
    shutil.copytree("run", "copy")  # so that both have the same maps
    torchsr.train(out="run", resume=True, steps=20, progress=False)
    run = torchsr.train(out="run", resume=True, steps=50, progress=False)
    errors = capsys.readouterr().err
    assert_no_step_down(errors)
    assert HOST_WORK.get(model, "") in errors and ("stays on the host" in errors) == (model in HOST_WORK)
    expected = torchsr.train(out="copy", resume=True, steps=50, device="cpu", backend="torch", progress=False)
    assert run.results["device"] == "cuda" and np.array_equal(run.episodes()["steps"], expected.episodes()["steps"])
    assert_same(snapshot(run.env, run.agent), snapshot(expected.env, expected.agent))


@promise
@pytest.mark.parametrize("case", [case for case in CASES if case.startswith("model:") and "slippery" not in case])
def test_the_replayed_graph_agrees_with_the_cpu(gpu, case):
    config = CASES[case]()
    *eager, episodes = trained(config, 30, "torch")
    device = moved(config, 4)
    torch.testing.assert_close(advance(*device, 30, "compiled"), episodes)
    assert_same(snapshot(*device), snapshot(*eager))


@promise
def test_what_ddc_learns_beforehand_is_the_cpus(gpu):
    """A ridge of 0.01 on 16 features has a condition number of up to 1,601, which magnifies float32's rounding."""
    config = CASES["model:ddc"]()
    found, expected = (config.with_run(device=device).build(0, 3) for device in ("cuda", "cpu"))
    assert next(found[1].buffers()).is_cuda
    for (name, tensor), wanted in zip(snapshot(*found).items(), snapshot(*expected).values(), strict=True):
        assert (tensor.double() - wanted.double()).norm() <= 1601 * 20 * 2**-23 * wanted.double().norm(), name


@pytest.mark.parametrize("fault", [lambda q: q + torch.ones(len(q), 1), lambda q: q.numpy()], ids=["mixed", "numpy"])
def test_the_stand_in_fails_a_model_that_forgets_its_device(card, home, fault):
    class Forgetful(QLearning):
        def values(self):
            fault(self.q)
            return super().values()

    assert train(model=Forgetful, backend="torch", steps=5).results["steps"] == 5
    with pytest.raises((RuntimeError, TypeError), match="device"):
        train(model=Forgetful, backend="torch", steps=5, device="cuda")


@promise
def test_compare_analyse_trajectories_and_fit_choices(gpu, cli, home):
    assert (
        cli("compare --models sr-td,q-learning --env room.txt --agents 8 --steps 300 --device cuda --out race")[0] == 0
    )
    assert cli("analyse race/sr-td --steps 200")[0] == 0
    assert (
        cli("train --env room.txt --agents 2 --steps 150 --device cuda --set log.trajectories=true --out run")[0] == 0
    )
    status, _, errors = cli("fit choices run/trajectories.csv --mazes run/mazes --models q-learning --device cuda")
    assert status == 0 and "CPU" in errors


class OwnModel(QLearning):
    fitted_settings = ("rate",)


@pytest.mark.parametrize(("model", "settings"), [(OwnModel, {}), ("tiny-rnn", {"updates": 3})])
def test_an_agent_is_fitted_on_the_card_as_on_the_cpu(gpu, home, model, settings):
    table, options = two_step_table(np.zeros(2), trials=8), {"models": model, "set": settings, "starts": 1}
    cpu, card = (torchsr.fit_choices(table, device=where, **options).results for where in ("cpu", "cuda"))
    scores = [name for name in cpu["metrics"] if name.endswith("/log_likelihood")]
    assert card["device"] == "cuda" and len(scores) == 3
    assert [card["metrics"][name] for name in scores] == pytest.approx([cpu["metrics"][n] for n in scores], abs=0.1)


def test_a_world_that_steps_in_python_is_named(gpu, home, capsys):
    run = train(model="q-learning", env="gym:Blackjack-v1", device="cuda", steps=20)
    assert run.results["backend"] == "torch" and "the world's steps" in capsys.readouterr().err


@pytest.mark.parametrize("iterations", [3, pytest.param(None, marks=promise)])
def test_a_graph_is_fitted_as_on_the_cpu(gpu, home, capsys, iterations):
    options = {"data": room_walk(0, 600, 3, 3, 2).save(home / "walk.csv"), "clones": 6, "restarts": 2}
    cpu, host = (torchsr.fit_graph(**options, iterations=iterations, device=where) for where in ("cpu", "cuda"))
    assert "stays on the host" in capsys.readouterr().err and host.results["backend"] == "fused"
    card = torchsr.fit_graph(**options, iterations=iterations, device="cuda", backend="torch")
    bits = [fit.results["metrics"]["bits_per_step"] for fit in (cpu, host, card)]
    assert bits[0] == bits[1] == pytest.approx(bits[2], abs=1e-3 if iterations else 0.1)
    assert not card.model.counts.is_cuda and len(card.apply(options["data"]).states) == 600


@promise
def test_the_clone_graphs_of_agents_are_learned_on_the_card_where_that_pays(card, home, capsys, monkeypatch):
    monkeypatch.setattr(placement, "scan_seconds", lambda *_: 1e-3)
    counted, count = [], scan.ScanMessages.count
    monkeypatch.setattr(scan.ScanMessages, "count", lambda *given: counted.append(1) or count(*given))
    config = for_model("active-inference", settings={"maps": 1, "space_steps": 500}, agents=2)
    torchsr.train(config.table(), steps=25, device="cuda", backend="torch")
    assert counted and HOST_WORK["active-inference"] not in capsys.readouterr().err


@pytest.mark.parametrize(("model", "most"), [("cscg", 1000), ("lstm", 1200), ("rwkv", 1000)])
def test_a_rivals_periodic_learning_is_the_cpus_and_takes_few_launches(card, model, most):
    """With the paper's window, and EM run to convergence."""
    sizes = {"batch": 20, "iterations": 1000} if model == "cscg" else {"window": 20, "mlp_batch": 20}
    env, agent = for_model(model, settings=sizes).build(0, 8)
    list(transitions(env, agent, 20))
    memory, alive = copy.deepcopy(agent.memory).cuda(), torch.ones(8, dtype=torch.bool)
    before = card.counts["launches"]
    with torch.no_grad():
        memory.consolidate(alive.cuda())
        assert 0 < card.counts["launches"] - before < most
        agent.memory.consolidate(alive)
    assert_same(memory.cpu().state_dict(), agent.memory.state_dict())


@promise
def test_contexts_are_fitted_as_on_the_cpu(gpu, home):
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.normal(np.arange(60) % 2 * 20), rng.vonmises(np.arange(60) % 2 * 3, 20)])
    np.savetxt("data.csv", rows, delimiter=",", header="x,angle", comments="")
    fit = torchsr.fit_contexts("data.csv", circular=["angle"], device="cuda")
    assert fit.contexts.tolist() == [0, 1] * 30
