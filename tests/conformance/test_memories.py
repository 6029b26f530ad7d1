"""The rules, for every registered memory."""

import pytest
import torch

from tests.conformance.cases import SMALL
from tests.helpers import assert_same, configure, consolidate, transitions
from torchsr.conformance.driving import GpuRules
from torchsr.core.population import Population
from torchsr.trainers.config import registry

MAZE, BOX = (configure("random", env, [{"steps": 30}]) for env in (None, "noisy-box"))
memories = pytest.mark.parametrize("name", registry.MEMORIES)


def build(name, first, size):
    env, agent = (BOX if name in ("ddc", "contexts") else MAZE).build(first, size)
    kind = registry.find("memory", name, registry.MEMORIES)
    settings = {key: value for key, value in SMALL.get(name, {}).items() if key in kind.Settings.model_fields}
    return env, agent, kind(kind.Settings(**settings).resolve(env.spaces), env.spaces, Population(size, first=first))


def remember(memory, step):
    seen, predicted = step.next_observation.state, memory.predict(step.action)
    expected = memory.observe(seen.view(len(seen), -1), step.action, step.observation.time < 1, step.moved)
    memory.learn(step.online)
    return predicted, expected, memory.belief(memory.present())


def beliefs(name, first, size, wrap=lambda function: function):
    (env, agent, memory), steps = build(name, first, size), []
    for time, step in enumerate(transitions(env, agent, 30), 1):
        steps.append(wrap(remember)(memory, step))
        consolidate(memory, time)
    return [torch.stack(part, 1) for part in zip(*steps, strict=True)]


@memories
def test_agent_k_believes_the_same_in_any_population(name):
    whole = beliefs(name, 0, 12)
    for size in (1, 4, 10):
        assert_same(beliefs(name, 1, size), [part[1 : 1 + size] for part in whole])


@memories
def test_predictions_and_beliefs_are_distributions_and_observing_meets_the_prediction(name):
    (predicted, expected, belief), memory = beliefs(name, 0, 3), build(name, 0, 1)[2]
    assert_same(predicted[:, 1:], expected[:, 1:])
    assert_same(expected.sum(3), torch.ones(3, 30, 1))
    assert belief.shape[2] == memory.features and expected.min() >= 0
    if name != "ddc":  # whose beliefs are estimates by regression
        assert_same(belief.sum(2), torch.full((3, 30), float(memory.groups)))
        assert belief.min() >= 0


@memories
def test_an_agent_that_is_left_out_stays_as_it_is(name):
    env, agent, memory = build(name, 0, 2)
    before = {key: tensor.clone() for key, tensor in memory.state_dict().items()}
    for time, step in enumerate(transitions(env, agent, 30), 1):
        only_first = torch.tensor([True, False])
        remember(memory, step._replace(moved=only_first, online=only_first))
        consolidate(memory, time)
    changed = [[not torch.equal(old[k], memory.state_dict()[key][k]) for key, old in before.items()] for k in range(2)]
    assert any(changed[0]) and not any(changed[1])


@memories
def test_it_is_fit_for_a_gpu(name):
    if name not in registry.MODELS:  # whose whole step is compiled
        compiled = torch.compile(remember, fullgraph=True, backend="aot_eager")
        assert_same(beliefs(name, 0, 3, lambda _: compiled), beliefs(name, 0, 3))
    env, agent, memory = (module.to("meta") for module in build(name, 0, 3))
    with GpuRules():
        remember(memory, next(transitions(env, agent, 1)))


def test_the_identity_memory_predicts_the_moves_it_has_seen():
    env, agent, memory = build("identity", 0, 5)
    for step in transitions(env, agent, 30):
        for seen, first in ((step.observation, True), (step.next_observation, False), (step.observation, True)):
            memory.observe(seen.state[:, None], step.action, step.moved & first, step.moved)
            memory.learn(step.online)
        assert torch.equal(memory.predict(step.action)[:, 0], torch.eye(10)[step.next_observation.state])
