"""The six rules, for every registered model and world."""

import itertools

import pytest
import torch

from tests.conformance.cases import CASES, for_model, marked
from tests.helpers import advance, assert_same, snapshot, trained, transitions
from torchsr.core.errors import UserError
from torchsr.trainers import registry
from torchsr.trainers.plan import agent_bytes, tensor_bytes
from torchsr.trainers.store.checkpoint import state_of

STEPS = 170  # past the end of the protocols
SIZES = {"slots", "maps", "space_clones", "space_states", "task_clones", "depth"}  # the lengths of axes
SIZES |= {"variables", "symbols", "cells", "parents", "segments", "clones", "mlp_units", "embedding"}
SIZES |= {"hidden_variables", "hidden_states", "window", "batch", "mlp_batch", "stage_steps"}  # and of periods
SIZES |= {"grid", "dream_grid", "hidden_units", "action_features", "headings", "cycles", "refits", "round_steps"}
SIZES |= {"sleep_chains", "sleep_steps", "wake_chains", "wake_steps", "survey_chains", "outcomes"}


@pytest.fixture(params=marked(CASES))
def config(request):
    return CASES[request.param]()


def test_agent_k_is_the_same_in_a_population_of_any_size(config):
    spaces = config.build(0, 1)[0].spaces
    sizes = sorted({1, spaces.actions, spaces.states or 1})
    *whole, episodes = trained(config, 70, size=sizes[-1] + 2)
    assert episodes[0] and any(not torch.equal(state[0], state[1]) for state in snapshot(*whole).values())
    for size in sizes:
        *part, own_episodes = trained(config, 70, size=size, first=2)
        assert own_episodes == episodes[2 : 2 + size]
        assert_same(snapshot(*part), snapshot(*whole, slice(2, 2 + size)))


def test_state_changes_in_place_stays_finite_and_freezes_at_the_protocols_end(config):
    env, agent = config.build(0, 3)
    addresses = {name: tensor.data_ptr() for name, tensor in state_of(env, agent).items()}
    advance(env, agent, STEPS)
    assert addresses == {name: tensor.data_ptr() for name, tensor in state_of(env, agent).items()}
    final = snapshot(env, agent)
    assert all(len(tensor) == 3 and tensor.isfinite().all() for tensor in final.values())
    assert advance(env, agent, 5) == [[], [], []]
    assert_same(snapshot(env, agent), final, 0)


def test_acting_changes_nothing_and_picks_an_available_action(config):
    env, agent = config.build(0, 16)
    for _ in transitions(env, agent, 12):
        before, seen = snapshot(env, agent), env.observe()
        action = agent.act(seen)
        assert (action.isfinite() if env.spaces.arena else seen.available.gather(1, action[:, None])).all()
        assert_same(snapshot(env, agent), before, 0)


def test_episodes_end_in_one_way_and_go_on_from_where_they_were(config):
    steps = list(transitions(*config.build(0, 8), 60))
    assert any((step.terminated | step.truncated).any() for step in steps)
    for step, following in itertools.pairwise(steps):
        assert not (step.terminated & step.truncated).any()
        going_on = step.online & ~step.terminated & ~step.truncated
        assert torch.equal(step.next_observation.state[going_on], following.observation.state[going_on])


def test_the_state_dict_is_the_whole_state(config):
    env, agent, _ = trained(config, 31)
    new_env, new_agent = config.build(0, 4)
    new_env.load_state_dict(env.state_dict())
    new_agent.load_state_dict(agent.state_dict())
    assert advance(new_env, new_agent, 40) == advance(env, agent, 40)
    assert_same(snapshot(new_env, new_agent), snapshot(env, agent), 0)


def test_memory_is_known_in_advance(config):
    small, large = (sum(map(tensor_bytes, config.build(0, size))) for size in (2, 7))
    assert large - small == 5 * agent_bytes(config)


@pytest.mark.parametrize("model", marked(registry.MODELS, ["rwkv", "sr-dyna"]))
def test_every_numeric_hyperparameter_may_differ_by_agent(model):
    defaults = for_model(model).model.model_dump()
    numbers = {key: value for key, value in defaults.items() if type(value) in (int, float, bool) and key not in SIZES}
    others = {
        key: {bool: not value, int: value // 2 or 2, float: value / 2}[type(value)] for key, value in numbers.items()
    }
    both = for_model(model, settings={key: [numbers[key], others[key]] for key in numbers}, agents=2)
    together = trained(both, STEPS, size=2)[:2]
    for k, settings in enumerate((numbers, others)):
        alone = trained(for_model(model, settings=settings), STEPS, size=1, first=k)[:2]
        assert_same(snapshot(*alone), snapshot(*together, slice(k, k + 1)))
    for key, value in numbers.items():
        with pytest.raises(UserError, match=f"model.{key}"):
            for_model(model, settings={key: [value] * 3}, agents=2)
