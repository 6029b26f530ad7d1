"""Memories on a user's own sequences."""

import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import assert_same
from torchsr import UserError
from torchsr.trainers.config import registry

SYMBOLIC = [name for name in registry.MEMORIES if name not in ("ddc", "contexts")]


def small(name, agents=3, **options):
    fields = registry.find("memory", name, registry.MEMORIES).Settings.model_fields
    sizes = {"ddc": {}, "contexts": {"variables": 2}}.get(name, {"symbols": 4, "actions": 2})
    settings = {key: value for key, value in SMALL.get(name, {}).items() if key in fields}
    return torchsr.make_memory(name, agents=agents, **sizes | settings | options)


def data_for(name, agents=3, steps=30):
    generator = torch.Generator().manual_seed(0)
    if name in SYMBOLIC:
        return [torch.randint(count, (agents, steps), generator=generator) for count in (4, 2)]
    points = torch.rand(agents, steps, 2, generator=generator)
    return [points.round() * 10 if name == "contexts" else points]


@pytest.mark.parametrize("name", registry.MEMORIES)
def test_forward_looks_only_back_and_changes_nothing(name):
    memory, data = small(name), data_for(name)
    blank = copy.deepcopy(memory.state_dict())
    memory.fit(*data, epochs=2)
    before, chances = copy.deepcopy(memory.state_dict()), memory(*data)
    assert any(not torch.equal(blank[key], before[key]) for key in before)
    assert_same(chances.sum(2), torch.ones(3, 30))
    assert memory.trace_beliefs(*data).shape == (3, 30, memory.features)
    changed = [torch.cat([part[:, :20], part[:, 20:].flip(0)], 1) for part in data]
    assert_same(memory(*changed)[:, :21], chances[:, :21], 1e-6)
    assert not torch.equal(memory(*changed), chances)
    assert_same(memory.state_dict(), before, 0)


@pytest.mark.parametrize("name", registry.MEMORIES)
def test_an_agent_with_a_short_sequence_learns_what_it_would_alone(name):
    data, lengths, memories = data_for(name), [13, 30, 21], [small(name), small(name), small(name, 1)]
    ragged = [[row[:length] for row, length in zip(part, lengths, strict=True)] for part in data]
    memories[0].fit(*ragged, epochs=2)
    memories[1].fit(*data, epochs=2, lengths=lengths)
    memories[2].fit(*(part[0] for part in ragged), epochs=2)
    chances = memories[0](*ragged)
    assert_same(chances, memories[1](*data, lengths=torch.tensor(lengths)), 0)
    assert_same(chances[:1, :13], memories[2](*(part[0] for part in ragged)))
    assert_same(chances[0, 13:], torch.full_like(chances[0, 13:], 1 / chances.shape[2]))


def test_a_chain_counts_the_moves_within_each_sequence_by_the_action_taken_before():
    memory = torchsr.make_memory("identity", symbols=3, actions=2)
    memory.fit([[[0, 1, 0, 2], pd.Series([0, 1]), np.array([0.0, 0.0])]], [[[0, 0, 0], [0, 1], [1]]])
    assert_same(memory([0, 0], [0])[0], torch.tensor([[1 / 3] * 3, [0, 2 / 3, 1 / 3]]))
    assert memory([0, 2, 0], [1, 0])[0, 1:].tolist() == [[1, 0, 0], [0, 0, 1]]  # 2 was followed by nothing
    assert_same(memory.mean_surprise([[[0, 1], [0, 2, 1]]], [[[0], [0, 0]]]), torch.tensor([math.log(4.5e7) / 3]))
    assert_same(memory([0, 1], [-1], starts=[False, True]), memory([[[0], [1, 0]]], [[[], [0]]])[:, :2])


@pytest.mark.parametrize("name", ["lstm", "rwkv"])
@pytest.mark.parametrize("variables", [1, 2])
def test_the_unrolled_network_predicts_as_its_steps_do_and_has_true_gradients(monkeypatch, name, variables):
    memory, (_, actions) = small(name, variables=variables), data_for(name, steps=7)
    seen = torch.randint(4, (3, 7, variables), generator=torch.Generator().manual_seed(1)).squeeze(2)
    starts, stepped = torch.arange(7) == 4, copy.deepcopy(memory)
    stepped._expected = lambda data: torchsr.Memory._expected(copy.deepcopy(memory), data)  # one step at a time
    assert_same(memory(seen, actions, starts=starts.expand(3, 7)), stepped(seen, actions, starts=starts.expand(3, 7)))

    memory, soft = memory.double(), torch.eye(4).double()[seen].requires_grad_()
    monkeypatch.setattr("torchsr.recurrent.base.UNIT_STEPS", 200)  # so that it takes the agents in groups
    assert_same(memory(soft, actions), memory(seen, actions), 0)
    assert torch.autograd.gradcheck(lambda *_: memory(soft, actions), (soft, *memory.parameters()), fast_mode=True)


@pytest.mark.parametrize(
    ("name", "settings"), [("lstm", {}), ("rwkv", {}), ("ddc", {}), ("ddc", {"recognition": "mlp"})]
)
def test_someone_elses_optimiser_trains_the_weights(name, settings):
    memory, data = small(name, **settings), data_for(name, steps=10)
    if name == "ddc":
        memory.fit(data_for(name)[0], 1)
    optimiser, losses, before = torch.optim.Adam(memory.parameters(), 0.02), [], copy.deepcopy(memory)
    for _ in range(15):
        optimiser.zero_grad()
        losses.append(-memory(*data)[..., 0].log().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] - 0.05
    assert not any(map(torch.equal, memory.parameters(), before.parameters()))
    memory.fit(*data_for(name), epochs=1)  # and its own rule goes on from there


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lstm", "rwkv", "cscg", "dhtm"])
def test_its_defaults_learn_what_needs_two_symbols_of_context(name):
    """Each symbol is followed by each equally often, so a first-order chain can do no better than ln 3."""
    sequence = torch.tensor([0, 0, 1, 0, 2, 1, 1, 2, 2] * 555)
    memory = torchsr.make_memory(name, symbols=3, agents=4)
    memory.fit(sequence, epochs=1)
    assert memory.mean_surprise(sequence[4:204]).mean() < math.log(3) / 4  # from elsewhere in the cycle


MISTAKES = {
    r"observations\[1\] has 4 at step 2": lambda memory: memory([[0], [0, 1, 4]], [[0], [0, 0]]),
    "has -1 at step 1.*lengths=": lambda memory: memory([0, -1], [0]),
    "has 0.5 at step 0": lambda memory: memory([0.5, 1], [0]),
    "has nan": lambda memory: memory([0, math.nan], [0]),
    "actions has 2 at step 0": lambda memory: memory([0, 1], [2]),
    "pandas.factorize": lambda memory: memory(["a", "b"], [0]),
    "actions is missing": lambda memory: memory([0, 1]),
    "for 3 observations": lambda memory: memory([0, 1, 2], [0]),
    "3 rows, and the memory has 2": lambda memory: memory.fit([[0, 1]] * 3, [[0]] * 3),
    "has 3 axes": lambda memory: memory(torch.zeros(2, 5, 1).long(), torch.zeros(2, 5)),
    "is empty": lambda memory: memory.fit([], []),
    "lengths has 9": lambda memory: memory([0, 1], [0, 0], lengths=[9, 1]),
    "epochs = 0": lambda memory: memory.fit([0, 1], [0], epochs=0),
    "say what the memory will read": lambda _: torchsr.make_memory("lstm"),
    "symbols = 0": lambda _: torchsr.make_memory("lstm", symbols=0),
    "It takes vectors of real numbers": lambda _: torchsr.make_memory("contexts", symbols=3),
    "shows images": lambda _: torchsr.make_memory("dhtm", env=torchsr.make_env("corridors")),
    "unknown key 'windw'": lambda _: torchsr.make_memory("lstm", symbols=2, windw=3),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named_and_nothing_is_learned(words):
    memory = small("identity", 2)
    with pytest.raises(UserError, match=words):
        MISTAKES[words](memory)
    assert not memory.counts.any()


def test_a_memory_for_a_world_reads_its_rollouts():
    env = torchsr.make_env("maze", 2, maze="S..\n.#.\n..G")
    steps, memory = (
        torchsr.rollout(env, torchsr.make_agent("random", env), 400, backend="torch"),
        torchsr.make_memory("identity", env=env),
    )
    data = {"observations": steps.observation, "actions": steps.action, "starts": steps.terminated.roll(1, 1)}
    memory.fit(**data)
    chances = memory(**data).gather(2, steps.observation[..., None])[:, 1:, 0]
    assert (chances[~data["starts"][:, 1:]] == 1).all()
