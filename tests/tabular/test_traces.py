"""Eligibility traces, against their closed forms on a corridor."""

import pytest
import torch

from tests.helpers import advance, configure

LENGTH, GAMMA, LAMBDA = 20, 0.9, 0.7
TRACK = {"name": "graph", "next_state": [[min(state + 1, LENGTH)] for state in range(LENGTH + 1)], "goals": [LENGTH]}
FADED = (GAMMA * LAMBDA) ** torch.arange(LENGTH - 1.0, -1, -1)  # each state's trace on the last move


def after_one_episode(model, **settings):
    env, agent = configure(model, TRACK, None, {"gamma": GAMMA, "trace_lambda": LAMBDA, **settings}).build(0, 1)
    advance(env, agent, LENGTH, "torch")
    assert not agent.lambda_traces.trace.any()
    return agent


def test_one_reward_reaches_every_earlier_action():
    agent = after_one_episode("q-learning", rate=0.5, initial_value=0)
    assert torch.allclose(agent.values()[0, :LENGTH], 0.5 * FADED)


def test_one_episode_teaches_the_first_state_all_that_follow_it():
    """Each move's error is γ at the next state, which then counts with the trace that the first state has left."""
    agent = after_one_episode("sr-td", sr_rate=0.5, weight_rate=0)
    assert torch.allclose(agent.successors()[0, 0, 1:], 0.5 * GAMMA * FADED.flip(0))


def test_with_one_hot_features_the_weights_learn_by_td_lambda():
    agent = after_one_episode("sr-td", sr_rate=0, weight_rate=0.5)
    assert torch.allclose(agent.values()[0], 0.5 * torch.cat([GAMMA * LAMBDA * FADED, torch.ones(1)]))


@pytest.mark.parametrize("model", ["q-learning", "sr-td"])
def test_without_traces_a_checkpoint_holds_nothing_new(model):
    assert not any("trace" in name for name in configure(model).build(0, 1)[1].state_dict())
