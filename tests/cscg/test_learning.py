import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln

from tests.cscg.test_inference import random_walk
from tests.helpers import assert_same
from torchsr import CSCG, Spaces, Walk, learn_emissions
from torchsr.benchmarks.rooms import purity, room_walk
from torchsr.core.population import Population
from torchsr.cscg.memory import CSCGMemory, CSCGSettings
from torchsr.cscg.search import Path, search

# After 1 comes 2 or 3, by what came before it.
SPLITTER = [0, 1, 2, 4, 1, 3]


@pytest.fixture(scope="module")
def room():
    """A 4×5 room of 3 colours, and its exact graph."""
    data = room_walk(1, 8000, 4, 5, 3)
    walk, models = Walk(data.colours, data.actions), CSCG(3, 4, 14, agents=3)
    found, model = search(models, walk), CSCG(3, 4, 14)
    model.counts[0] = models.counts[found.evidence.argmax()]
    model.prune(walk)
    return data, walk, model


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("pseudocount", [0, 1e-10, 0.5])
def test_em_never_lowers_its_objective(backend, pseudocount):
    data = room_walk(0, 300, 3, 3, 2)
    walk = Walk(data.colours, data.actions, np.arange(300) // 130)
    model, objective = CSCG(2, 4, 5, agents=3, pseudocount=pseudocount, backend=backend), []
    for _ in range(25):
        log_prior = torch.xlogy(pseudocount, model.transitions().double()).sum((1, 2, 3))
        objective.append(model.log_chances(walk).sum(1) + log_prior)
        model.em(walk, 1)
    assert torch.stack(objective).diff(dim=0).min() > -1e-3 and (objective[-1] > objective[0] + 5).all()


def test_iterations_in_one_call_equal_single_ones():
    walk, (one, other) = random_walk(100, 3, 2), (CSCG(3, 2, 4) for _ in range(2))
    assert_same(one.em(walk, 3), torch.cat([other.em(walk, 1) for _ in range(3)], 1))
    assert_same(one.counts, other.counts)


def test_viterbi_training_ends_with_the_counts_of_its_own_path():
    walk, model = random_walk(200, 3, 2), CSCG(3, 2, 4, pseudocount=0)
    model.em(walk, 5)
    states, expected = model.viterbi_train(walk)[0], np.zeros((2, 12, 12))
    np.add.at(expected, (walk.actions[:-1], states[:-1], states[1:]), 1)
    assert torch.equal(model.decode(walk)[0], states) and (model.graph().counts.numpy() == expected).all()


def test_the_search_recovers_a_room(room):
    data, walk, model = room
    assert len(model.graph().states) == 20 and purity(model.decode(walk)[0].numpy(), data.places) > 0.999


def test_routes_are_shortest_and_lead_there(room):
    data, walk, model = room
    state_at = dict(zip(data.places.tolist(), model.decode(walk)[0].tolist(), strict=True))
    for goal in range(20):
        route = model.graph().route(state_at[0], state_at[goal])
        assert sorted(route.actions) == [1] * (goal % 5) + [2] * (goal // 5) and route.states[-1] == state_at[goal]
    line = CSCG(2, clones=1)
    line.em(Walk([0, 1]), 1)
    assert line.graph().route(1, 0) is None and line.graph().distances().tolist() == [[0, 1], [math.inf, 0]]


def test_emissions_transfer_to_a_relabelled_room(room):
    data, walk, model = room
    rng = np.random.default_rng(0)
    labels, later = rng.permutation(20), slice(5000, 5600)
    found = learn_emissions(model, Walk(labels[data.places[later]], data.actions[later]))
    states = model.decode(walk)[0, later]
    assert (found.states[0] == states).double().mean() > 0.99 and found.bits_per_step < 0.05
    assert (found.emissions[0, states].argmax(1).numpy() == labels[data.places[later]]).all()


def test_samples_follow_the_transitions():
    model, actions = CSCG(2, 2, [1, 2], pseudocount=0.2), np.arange(6000) % 2
    states, counts = model.sample(actions)[0], np.zeros((2, 4, 4))
    np.add.at(counts, (actions[:-1], states[:-1], states[1:]), 1)
    np.testing.assert_allclose(counts / counts.sum(2, keepdims=True).clip(1), model.transitions()[0], atol=0.05)
    assert not torch.equal(states[:50], model.sample(actions[:50], seed=1)[0])


def test_online_em_learns_from_batches():
    walk, model = Walk(SPLITTER * 20), CSCG(5, 1, 3, agents=3)
    once = CSCG(5, 1, 3, agents=3)
    start = once.counts.clone()
    once.em(walk, 1)
    model.online_em(walk, 0.75)
    assert_same(model.counts, 0.75 * start + 0.25 * once.counts)
    for _ in range(100):
        model.online_em(walk, 0.75)
    assert model.bits_per_step(walk).max() < 0.05  # a first-order model needs a third of a bit


def run_memory(memory, symbols, learn):
    agents = len(memory.symbol)
    yes, zero = torch.ones(agents, dtype=torch.bool), torch.zeros(agents, dtype=torch.int64)
    for t, symbol in enumerate(symbols):
        expected = memory.observe((zero + symbol)[:, None], zero, yes & (t == 0), yes)
        yield expected[:, 0, symbol], memory.present()
        memory.learn(yes & learn)


def test_the_memory_filters_like_the_graph_and_learns_context():
    memory = CSCGMemory(CSCGSettings(clones=3), Spaces(actions=1, states=5), Population(16))
    walk = Walk(SPLITTER * 2)
    chances, beliefs = (torch.stack(part, 1) for part in zip(*run_memory(memory, SPLITTER * 2, False), strict=True))
    assert_same(beliefs.view(16, 12, 5, 3).sum(2), memory.graph.filter(walk))
    assert_same(chances[:, 1:], memory.graph.log_chances(walk)[:, 1:].exp().float())
    late = torch.stack([chance for chance, _ in run_memory(memory, SPLITTER * 250, True)][-6:])
    assert (late.amin(0) > 0.9).double().mean() > 0.8  # without context, 2 and 3 would have a half each


@given(seed=st.integers(0, 999))
def test_edits_keep_the_counts_true_and_only_raise_the_evidence(seed):
    """The path is a room's own, with random duplicates of each place."""
    data, rng, numbers = room_walk(seed, 400, 2, 3, 2), np.random.default_rng(seed), np.arange(401)
    states = data.colours * 12 + data.places * 2 + rng.integers(2, size=400)
    action = np.concatenate([[-1], data.actions[:-1]])
    tables = [gammaln(numbers + prior) - gammaln(prior) for prior in (0.01, 0.24)]
    path = Path(states, action, CSCG(2, 4, 12), tables)
    before = path.evidence()
    path.simplify()
    recounted = Path(path.states(), action, CSCG(2, 4, 12), tables)
    assert before < path.evidence() == pytest.approx(recounted.evidence()) and len(recounted.used) <= 6
