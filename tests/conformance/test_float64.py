"""After ``double()``, a model runs on the torch backend, and does what it did but for rounding."""

import pytest
import torch

import torchsr
from torchsr.trainers.config import registry

SMALL = {"cscg": {"batch": 20, "clones": 3, "iterations": 3}, "ddc": {"cycles": 1}}
WORLDS = [(model, "noisy-box" if model == "ddc" else "t-maze") for model in registry.MODELS if model != "random"]


@pytest.mark.parametrize(("model", "world"), [*WORLDS, ("dhtm", "pinball")])
def test_an_agent(model, world):
    def values(kind):
        env = torchsr.make_env(world, 2, protocol=[{"explore": True}])
        agent = torchsr.make_agent(model, env, **SMALL.get(model, {})).to(kind)
        assert torchsr.rollout(env, agent, 70, backend="torch" if kind == torch.float32 else "auto").backend == "torch"
        assert {tensor.dtype for tensor in agent.state_dict().values() if tensor.is_floating_point()} >= {kind}
        return agent.values()

    if world != "t-maze":  # ddc's dreams and the pooler's winners turn on rounding
        found = values(torch.float64)
        assert found is None or found.isfinite().all()
    else:
        torch.testing.assert_close(values(torch.float64).float(), values(torch.float32), atol=2e-3, rtol=1e-2)


@pytest.mark.parametrize("memory", sorted(registry.MEMORIES.keys() - {"ddc", "contexts"}))
def test_a_memory(memory):
    data = torch.arange(100) % 4
    single, double = (torchsr.make_memory(memory, symbols=4).to(kind) for kind in (torch.float32, torch.float64))
    single.fit(data, epochs=1)
    double.fit(data, epochs=1)
    assert double(data).dtype == torch.float64
    torch.testing.assert_close(double(data).float(), single(data), atol=2e-2, rtol=0)
