"""What only a GPU can show: the captured graph of every registered model does what the CPU does."""

import pytest
import torch

import torchsr
from tests.conformance.cases import CASES, COMPILED
from tests.helpers import advance, assert_same, snapshot, trained
from torchsr.benchmarks.rooms import room_walk

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("case", COMPILED)
def test_the_replayed_graph_agrees_with_the_cpu(case):
    config = CASES[case]()
    *eager, episodes = trained(config, 170, "torch")
    env, agent = (module.cuda() for module in config.build(0, 4))
    assert advance(env, agent, 170, "compiled") == episodes
    assert_same(snapshot(env, agent), snapshot(*eager))


def test_a_run_learns_in_chunks_and_goes_on_on_the_cpu(home):
    run = torchsr.train(env="room.txt", agents=64, steps=2000, device="cuda", set={"chunk": 32}, out="run")
    assert (run.results["backend"], run.results["device"]) == ("compiled", "cuda")
    assert run.results["metrics"]["final_steps"] < 8
    assert torchsr.train(out="run", resume=True, steps=2100, device="cpu").results["steps"] == 2100


def test_a_graph_is_fitted_as_on_the_cpu(home):
    data = room_walk(0, 600, 3, 3, 2).save(home / "walk.csv")
    for iterations in (5, None):
        cpu, cuda = (
            torchsr.fit_graph(data, clones=6, iterations=iterations, device=where) for where in ("cpu", "cuda")
        )
        bits = [fit.results["metrics"]["bits_per_step"] for fit in (cpu, cuda)]
        assert bits[0] == pytest.approx(bits[1], abs=1e-3 if iterations else 0.1)
