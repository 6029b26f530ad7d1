"""What a run holds on a card, and what it leaves there."""

import gc

import numpy as np
import pytest
import torch

import torchsr
from tests.gpu.common import moved, needs_compiler, train
from tests.helpers import assert_same, configure, peak_bytes, snapshot, trained
from torchsr.dhtm import excitation
from torchsr.trainers.train import capacity, plan
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.ranks import Ranks


def leave_free(card, size):
    gc.collect()
    card.capacity = card.held + size + capacity.CUDA_RESERVE


def test_a_run_comes_back_on_the_cpu_and_compare_finds_the_card_empty_for_each_model(card, home):
    each = plan.agent_bytes(configure("sr-td", "open-field"))
    leave_free(card, int(3.2 * 64 * each))  # a population takes nearly a third
    options = {"env": "open-field", "agents": 64, "steps": 12, "device": "cuda", "backend": "torch", "progress": False}
    run = torchsr.train(**options)
    assert run.config["chunk"] == 64 and not run.values().is_cuda and not run.env.place.is_cuda
    found = torchsr.compare("sr-td,lookahead", **options, out="race")
    assert [own.config["chunk"] for own in found.runs.values()] == [64, 64]


def test_a_chunk_fills_the_card(card, monkeypatch):
    monkeypatch.setattr(plan, "free_memory", lambda *_: 80 << 30)
    options = {"agents": 262_144, "device": "cuda", "backend": "torch"}
    assert plan.make_plan(configure("sr-td", "open-field", **options)).chunk == 262_144


@pytest.mark.parametrize("backend", ["compiled", pytest.param("fused", marks=[pytest.mark.promise, needs_compiler])])
def test_a_smaller_card_resumes_a_run_in_pieces(card, home, capsys, backend):
    options = {"model": "q-learning", "env": "random-maze", "agents": 1200, "set": {"env.max_steps": 25}}
    options |= {"agents": 4000} if backend == "fused" else {}
    train(**options, steps=10, device="cuda", backend=backend, out="run")
    each = plan.agent_bytes(configure("q-learning", "random-maze"))
    leave_free(card, options["agents"] * each)
    run = train(**options, steps=60, device="cuda", backend=backend, out="run", resume=True)
    assert "agents at a time" in capsys.readouterr().err
    whole = train(**options, steps=60)
    assert np.array_equal(run.episodes(), whole.episodes())
    assert_same(torchsr.load("run").agent.state_dict(), whole.agent.state_dict(), 1e-6)


@pytest.mark.parametrize(
    ("own", "limited"),
    [
        ("0::/job/step\n", "job/memory.max"),
        ("5:cpu,cpuacct:/other\n4:memory:/slurm/job/step\n0::/\n", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_is_read_from_either_kind_of_control_group(tmp_path, monkeypatch, own, limited):
    (tmp_path / "own").write_text(own)
    (tmp_path / limited).parent.mkdir(parents=True)
    (tmp_path / limited).write_text("1000\n")
    monkeypatch.setattr(capacity, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(capacity, "OWN_GROUPS", tmp_path / "own")
    assert capacity.free_memory(torch.device("cpu")) == 0
    (tmp_path / limited).write_text("max\n")
    assert capacity.free_memory(torch.device("cpu")) > 0


def test_ranks_take_a_card_each(card, monkeypatch):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "device_count", lambda: 2)
        second = Ranks(1, 2, 1, 2)
        assert plan.make_plan(configure(device="cuda", backend="torch"), second).device == torch.device("cuda", 1)
        with pytest.raises(torchsr.UserError, match="2 ranks on one card"):
            plan.make_plan(configure(device="cuda:0"), second)


@pytest.mark.parametrize("depth", [1, 5])
def test_a_full_dhtm_steps_within_the_plans_headroom(card, depth):
    config = configure("dhtm", "four-rooms", settings={"depth": depth})
    env, agent = moved(config, 2)
    agent.memory.segments.used.fill_(49_000)
    runner = SteppedRunner(env, agent, "torch", print)
    state = 2 * plan.agent_bytes(config)
    assert 1 + peak_bytes(lambda: runner.eagerly(1)) / state < plan.HEADROOM["torch"]


def test_dhtms_work_follows_its_segments_and_its_graph_is_captured_again_as_they_grow(card, monkeypatch):
    slots, real = [], excitation._excitation
    monkeypatch.setattr(
        excitation, "_excitation", lambda source, *rest: slots.append(source.shape[1]) or real(source, *rest)
    )
    config = configure("dhtm", "four-rooms", [{"explore": True, "max_steps": 30}], {"on_policy": False})
    *host, _ = trained(config, 70, "torch", 2)
    env, agent = moved(config, 2)
    runner, sizes = SteppedRunner(env, agent, "compiled", pytest.fail), set()
    slots.clear()
    for now in range(0, 70, 5):
        runner.advance(now, now + 5)
        sizes.add(runner.captured_for[0])
    assert len(sizes) > 1 and max(sizes) <= 128 and sorted(slots)[len(slots) * 9 // 10] <= 128
    assert_same(snapshot(env, agent), snapshot(*host))
    assert int(agent.memory.segments.reach) == 50_000  # whoever steps it by hand is promised nothing
