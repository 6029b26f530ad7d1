"""The backends agree, and every step is fit for a GPU."""

import pytest
import torch

from tests.conformance.cases import CASES, COMPILED, marked
from tests.helpers import advance, assert_same, snapshot, trained
from torchsr.conformance import rules
from torchsr.conformance.driving import GpuRules
from torchsr.core.backend import choose_backend

SLOW_TO_COMPILE = [
    f"model:{name}"
    for name in (
        "dhtm",
        "cscg",
        "active-inference",
        "sr-dyna",
        "dyna-q",
        "sr-td:slippery",
        "ddc:states",
        "dhtm:pinball",
        "context-sr",
        "lstm",
    )
]

# Each takes most of a minute to compile. CI has them at their full size, in tests/successor/test_kernels.py.
SUCCESSOR_AGENTS = [f"model:{name}" for name in ("dhtm", "dhtm:pinball", "cscg", "lstm", "rwkv")]


@pytest.fixture(params=marked(CASES))
def config(request):
    return CASES[request.param]()


@pytest.fixture(params=marked(CASES, SUCCESSOR_AGENTS))
def fusable(request):
    config = CASES[request.param]()
    if (
        choose_backend(
            "auto", torch.device("cpu"), config.env_class, config.model_class, config.model.beyond_kernel(), 1
        )
        != "fused"
    ):
        pytest.skip("no kernel")
    return config


def test_fused_agrees_with_torch_on_forced_trajectories(fusable):
    *eager, episodes = trained(fusable, 170, "torch", size=8)
    *fused, fused_episodes = trained(fusable, 170, "fused", size=8)
    exact = fusable.env_name != "noisy-box"  # where rewards are smooth functions, each backend rounds them its own way
    torch.testing.assert_close(fused_episodes, episodes, rtol=0, atol=0 if exact else 1e-4)
    assert_same(snapshot(*fused), snapshot(*eager))


def test_fused_makes_the_same_choices_as_torch(fusable):
    """From one learned state, so that rounding has no time to build up."""
    env, agent, _ = trained(fusable, 55, "fused", size=200)
    env.schedule.modes[:-1] = 0  # free choice from here on
    twin_env, twin = fusable.build(0, 200)
    twin_env.schedule.modes[:-1] = 0
    twin_env.load_state_dict(env.state_dict())
    twin.load_state_dict(agent.state_dict())
    advance(env, agent, 2, "fused")
    advance(twin_env, twin, 2, "torch")
    assert env.observe().state.double().isclose(twin_env.observe().state.double(), 0, 1e-5).double().mean() >= 0.98


def test_fused_is_the_same_bit_for_bit_in_any_population_and_any_blocks(fusable):
    *whole, episodes = trained(fusable, 170, "fused", size=9)
    env, agent = fusable.build(5, 2)
    blocks = [advance(env, agent, steps, "fused") for steps in (1, 2, 40, 21, 106)]
    assert [[episode for block in blocks for episode in block[k]] for k in range(2)] == episodes[5:7]
    assert_same(snapshot(env, agent), snapshot(*whole, slice(5, 7)), 0)


def test_the_step_never_touches_the_host(config):
    rules.the_step_never_touches_the_host(config)


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.sum().item(),
        lambda x: x + torch.ones(3),
        lambda x: x + torch.tensor([1.0, 2.0, 3.0]).to(x.device),
        lambda x: x.__setitem__(x > 0, x.sum()),
        lambda x: torch.linalg.inv(x.diag()),
    ],
)
def test_that_proof_can_fail(fault):
    x = torch.ones(3, device="meta")
    with pytest.raises((AssertionError, RuntimeError)), GpuRules():
        fault(x)


@pytest.mark.parametrize("case", marked(COMPILED, SLOW_TO_COMPILE))
def test_the_step_compiles_as_one_graph_and_agrees_with_torch(case):
    rules.the_step_compiles_as_one_graph(CASES[case]())
