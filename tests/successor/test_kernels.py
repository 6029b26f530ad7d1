"""The successor-feature agents' kernels against their Modules, in Pinball at the paper's sizes."""

import pytest
import torch

from tests.conformance.cases import COARSE
from tests.helpers import advance, assert_same, configure, snapshot, trained
from torchsr.core.networks import Adam

pytestmark = pytest.mark.promise

PHASES = [{"explore": True, "steps": 31}, {"explore": True, "steps": 4, "learn": False}, {"explore": True}]
# Every kind of periodic work comes at least once, and the agents differ in how they plan.
SETTINGS = {"stages": 2, "stage_steps": 14, "depth": [1, 3], "on_policy": [False, True], "gamma": 0.8}
OWN = {
    "dhtm": {"segments": 2000, "hold": 2},
    "cscg": {"batch": 20, "iterations": 5, "head": "per-variable"},
    "cscg:even": {"batch": 20, "iterations": 5, "head": "per-variable", "even_start": True},
    "lstm": {"mlp_batch": 16},
    "rwkv": {"mlp_batch": 16},
}
STEPS = 45


@pytest.fixture(scope="module", params=OWN)
def config(request):
    return configure(request.param.split(":")[0], COARSE, PHASES, SETTINGS | OWN[request.param], agents=4)


def test_the_kernels_agree_with_the_modules_and_with_themselves_in_any_population(config):
    env, agent, episodes = trained(config, STEPS, "fused")
    twin_env, twin, twin_episodes = trained(config, STEPS, "torch")
    fused, eager = snapshot(env, agent), snapshot(twin_env, twin)
    assert episodes == twin_episodes
    for name, tensor in eager.items():
        if tensor.is_floating_point():  # by each tensor's own size: gradients are small, and Adam ignores their scale
            assert (fused[name] - tensor).norm() <= 1e-3 * tensor.norm(), name
        else:
            assert torch.equal(fused[name], tensor), name
    assert all(part.updates.min() >= 2 for part in agent.modules() if isinstance(part, Adam))

    some_env, some = config.build(2, 2)
    for steps in (1, 2, 21, STEPS - 24):
        advance(some_env, some, steps, "fused")
    assert_same(snapshot(some_env, some), snapshot(env, agent, slice(2, 4)), 0)
