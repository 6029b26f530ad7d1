"""What Inductor generates does what the Modules do, in worlds of a realistic size: a tiny one hid a wrong matrix."""

import pytest
import torch

from tests.conformance.cases import COARSE, SMALL
from tests.helpers import assert_same, configure, peak_bytes, snapshot, trained
from torchsr.core import disk
from torchsr.tabular import rules
from torchsr.trainers.config import registry
from torchsr.trainers.train.backends import cache, graphs, trial
from torchsr.trainers.train.backends.stepped import SteppedRunner

pytestmark = pytest.mark.promise

AGENTS, STEPS = 19, 300  # more agents than a vector holds, and not a multiple of it
# Some episodes begin beside the goal, so that there are rewards to learn from.
PHASES = [{"explore": True, "episodes": 6, "max_steps": 12, "start": [[8, 9]]}, {"explore": True, "max_steps": 90}]
BRIEF = {"ddc": {"cycles": 1, "sleep_chains": 50, "wake_chains": 5, "survey_chains": 20}}
BRIEF["active-inference"] = SMALL["active-inference"] | {"space_clones": 20, "space_states": 110}
BRIEF |= {
    name: SMALL[name] | {"depth": 1, "on_policy": False} for name in ("dhtm", "cscg", "lstm", "rwkv", "successor")
}
BRIEF["dhtm"] |= {"segments": 50_000}


def realistic(model, **world):
    """Return the model in a maze of 100 states, or else in its paper's world: with 100 features or 110 states."""
    if registry.usual_world(model) in ("w-maze", "noisy-box"):
        return configure(model, registry.usual_world(model), [{"explore": True, "max_steps": 90}], BRIEF[model])
    return configure(model, {"name": "open-field", **world}, PHASES, BRIEF.get(model))


def assert_agrees(config):
    torch._dynamo.reset()
    *eager, episodes = trained(config, STEPS, "torch", AGENTS)
    *compiled, compiled_episodes = trained(config, STEPS, "compiled", AGENTS)
    torch.testing.assert_close(compiled_episodes, episodes, rtol=0, atol=1e-4 if eager[0].spaces.arena else 0)
    assert_same(snapshot(*compiled), snapshot(*eager))


@pytest.mark.parametrize("model", registry.MODELS)
def test_generated_code_agrees_with_the_module(model):
    assert_agrees(realistic(model))


@pytest.mark.parametrize("model", ["sr-td", "sr-mb"])
def test_and_where_moves_slip(model):
    assert_agrees(realistic(model, slip=0.2))


def test_and_through_the_encoder_of_images():
    assert_agrees(configure("dhtm", COARSE, [{"explore": True, "max_steps": 30}], BRIEF["dhtm"]))


def test_compiled_dhtm_copies_no_table_of_slots():
    torch._dynamo.reset()
    env, agent = realistic("dhtm").build(0, AGENTS)
    runner = SteppedRunner(env, agent, "compiled", pytest.fail)
    runner.advance(0, 1)
    assert peak_bytes(lambda: runner.advance(1, 2)) < agent.memory.segments.factor.nbytes


def test_it_finds_a_gather_that_is_fused_into_the_update_of_its_own_table(monkeypatch):
    monkeypatch.setattr(rules, "stored", lambda values: values)
    with pytest.raises(AssertionError, match="successor"):
        assert_agrees(realistic("sr-mb"))


@pytest.mark.parametrize("planted", [False, True])
def test_and_so_does_the_trial_that_a_card_would_get(monkeypatch, tmp_path, planted):
    """Here it meets Inductor's real code, which the stand-in for a card cannot run."""
    monkeypatch.setattr(disk, "folder", lambda: tmp_path)
    monkeypatch.setattr(trial, "pass_name", lambda subject, device: cache.name_for(subject, "passed"))
    monkeypatch.setattr(graphs, "capture", lambda step, lengths, device: {1: step})
    monkeypatch.setattr(rules, "stored", (lambda values: values) if planted else rules.stored)
    torch._dynamo.reset()
    modules, notices = realistic("sr-mb").build(0, AGENTS), []
    runner, before = SteppedRunner(*modules, "compiled", notices.append), snapshot(*modules)
    with torch.no_grad():
        runner._compile_for_cuda()
    assert (runner.backend, runner.captures, len(notices)) == (
        ("torch", False, 1) if planted else ("compiled", True, 0)
    )
    assert_same(snapshot(*modules), before, 0)


def test_and_in_minigrid():
    assert_agrees(configure("q-learning", "gym:MiniGrid-DoorKey-6x6-v0", [{"explore": True, "max_steps": 40}]))
