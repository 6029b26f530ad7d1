"""The rules, for every registered memory."""

import pytest
import torch

from tests.conformance.cases import GpuRules
from tests.helpers import assert_same, configure, transitions
from torchsr.core.population import Population
from torchsr.trainers import registry

CONFIG = configure("random", protocol=[{"steps": 30}])


def build(name, first, size):
    env, agent = CONFIG.build(first, size)
    kind = registry.find("memory", name, registry.MEMORIES)
    return env, agent, kind(kind.Settings().resolve(env.spaces), env.spaces, Population(size, first=first))


def remember(memory, step):
    predicted = memory.predict(step.action)
    belief = memory.observe(step.next_observation, step.action, step.observation.time < 0)
    memory.learn(step)
    return torch.stack([predicted, belief], 1)


def beliefs(name, first, size, wrap=lambda function: function):
    env, agent, memory = build(name, first, size)
    return torch.stack([wrap(remember)(memory, step) for step in transitions(env, agent, 30)], 1)


@pytest.mark.parametrize("name", registry.MEMORIES)
@pytest.mark.parametrize("size", [1, 4, 10])
def test_agent_k_believes_the_same_in_any_population(name, size):
    assert_same(beliefs(name, 1, size), beliefs(name, 0, 12)[1 : 1 + size])


@pytest.mark.parametrize("name", registry.MEMORIES)
def test_it_is_fit_for_a_gpu(name):
    compiled = torch.compile(remember, fullgraph=True, backend="aot_eager")
    assert_same(beliefs(name, 0, 3, lambda _: compiled), beliefs(name, 0, 3))
    env, agent, memory = (module.to("meta") for module in build(name, 0, 3))
    with GpuRules():
        remember(memory, next(transitions(env, agent, 1)))


def test_the_identity_memory_predicts_the_moves_it_has_seen():
    env, agent, memory = build("identity", 0, 5)
    for step in transitions(env, agent, 30):
        memory.learn(step)
        memory.observe(step.observation, step.action, step.terminated)
        assert torch.equal(memory.predict(step.action), torch.eye(10)[step.next_observation.state])
