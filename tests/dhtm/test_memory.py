"""DHTM against dense sums, Markov chains and a plain one-agent version."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_same, show
from torchsr.benchmarks.dhtm_baseline import NumpyDHTM
from torchsr.core.population import Population
from torchsr.core.spaces import Spaces
from torchsr.dhtm.fused import follow
from torchsr.dhtm.memory import DHTM, DHTMSettings


def make(agents, symbols, actions=1, variables=1, **settings):
    spaces = Spaces(actions, symbols, variables=variables)
    return DHTM(DHTMSettings(**{"segments": 400} | settings).resolve(spaces), spaces, Population(agents))


def random_steps(seed, agents, steps, symbols, actions, variables):
    generator = torch.Generator().manual_seed(seed)
    taken = torch.randint(actions, (agents, steps), generator=generator)
    taken[:, ::7] = -1
    return torch.randint(symbols, (agents, steps, variables), generator=generator), taken


@given(seed=st.integers(0, 999), parents=st.integers(1, 3))
def test_equations_7_and_8_match_a_dense_computation(seed, parents):
    memory, generator = make(2, 3, 2, 3, cells=2, parents=parents), torch.Generator().manual_seed(seed)
    follow(memory, *random_steps(seed, 2, 25, 3, 2, 3))
    segments = memory.segments
    segments.efficiency.copy_(torch.rand(segments.efficiency.shape, generator=generator).clamp(min=1e-3))
    cells = torch.rand(2, 1, 3, 6, generator=generator) ** 12  # many fall below the threshold
    cells, action = (cells / cells.sum(3, keepdim=True)).flatten(2), torch.tensor([[[0.3, 0.7]], [[1.0, 0.0]]])
    found = memory.imagine(cells, action)
    for k in range(2):
        m, best = [*cells[k, 0].tolist(), 0, 0, 0, *action[k, 0].tolist()], torch.full((18,), -math.inf)
        for slot in range(segments.used[k]):
            pairs = [
                (m[u], w) for u, w in zip(segments.source[k, slot], segments.efficiency[k, slot].tolist(), strict=True)
            ]
            if min(m_u for m_u, _ in pairs) >= 1e-4:
                likelihood = math.log(sum(w * m_u for m_u, w in pairs)) - math.log(len(pairs))
                likelihood += sum((1 - w) * math.log(m_u) for m_u, w in pairs)
                cell = segments.cell[k, slot]
                best[cell] = max(best[cell], math.log(segments.factor[k, slot]) + likelihood)
        expected = best.view(3, 6).softmax(1).nan_to_num(1 / 6)
        assert_same(found.state[k, 0], expected.flatten(), 1e-5)
        assert_same(found.expected[k, 0], expected.view(3, 3, 2).sum(2), 1e-5)


@pytest.mark.parametrize("settings", [{}, {"parents": 2}, {"one_shot": True}, {"segments": 60}], ids=str)
def test_the_kernel_agrees_with_torch(settings):
    """Long enough for the index to be made again, and with 60 segments for the budget to fill many times."""
    steps, (fused, eager) = random_steps(0, 3, 200, 4, 2, 3), (make(3, 4, 2, 3, cells=3, **settings) for _ in range(2))
    assert_same(follow(fused, *steps), show(eager, *steps))
    assert_same(fused.state_dict(), eager.state_dict())


@pytest.mark.parametrize("parents", [1, 3])
def test_the_columns_of_each_sparse_row_rise_as_cusparse_demands(monkeypatch, parents):
    """In empty slots, in those that the kernel and the Module have filled, and in recycled ones."""
    build = torch.sparse_csr_tensor
    monkeypatch.setattr(torch, "sparse_csr_tensor", lambda *given, **_: build(*given, check_invariants=True))
    memory = make(2, 4, 2, 3, cells=3, parents=parents, segments=60)
    cells = torch.rand(2, 1, memory.features)
    action = torch.rand(2, 1, 2)
    memory.imagine(cells, action)
    for learn in (follow, show):
        learn(memory, *random_steps(0, 2, 60, 4, 2, 3))
        memory.imagine(cells, action)
    memory.segments.source[0, 0] = 0
    with pytest.raises(RuntimeError, match="sorted and distinct"):
        memory.imagine(cells, action)


def test_it_learns_what_a_plain_numpy_version_does():
    """With one cell a column and an action at every step, nothing is left to chance."""
    symbols, actions = random_steps(1, 1, 300, 4, 2, 3)
    memory, actions = make(1, 4, 2, 3, cells=1), actions.clamp(min=0)
    plain = NumpyDHTM(memory.parents[0].numpy(), 4, 1, 2, 400)
    plain.belief[:] = memory.present()[0].numpy()
    chances = np.array(
        [plain.step(seen, action) for seen, action in zip(symbols[0].numpy(), actions[0].numpy(), strict=True)]
    )
    assert follow(memory, symbols, actions)[0].numpy() == pytest.approx(chances, abs=1e-4)
    used, segments = plain.used, memory.segments
    assert segments.used.item() == used
    assert segments.efficiency[0, :used].numpy() == pytest.approx(plain.efficiency[:used], abs=1e-4)
    assert segments.activity_now()[0, :used].numpy() == pytest.approx(plain.activity[:used], abs=1e-4)


def test_time_averaged_predictions_on_markov_chains_are_the_transition_probabilities():
    chains, steps, rng = 8, 30_000, np.random.default_rng(0)
    truth, states = rng.dirichlet(np.ones(5), (chains, 5)), np.zeros((chains, steps), dtype=np.int64)
    for t, draws in enumerate(rng.random((steps - 1, chains, 1))):
        states[:, t + 1] = (truth[np.arange(chains), states[:, t]].cumsum(1)[:, :-1] < draws).sum(1)
    memory, walk, means = make(chains, 5, cells=1, segments=10_000), torch.from_numpy(states)[..., None], []
    for part in walk.split(100, 1):
        follow(memory, part, torch.zeros(chains, 100, dtype=torch.int64))
        means.append(memory.imagine(torch.eye(5).expand(chains, -1, -1), torch.ones(chains, 5, 1)).expected[:, :, 0])
    assert np.abs(torch.stack(means[50:]).mean(0).numpy() - truth).max() < 0.05


@pytest.mark.parametrize(("one_shot", "showings", "least"), [(False, 100, 0.65), (True, 1, 1.0)])
def test_it_tells_abcd_from_xbcy(one_shot, showings, least):
    memory = make(500, 6, one_shot=one_shot, segments=2000)
    both, actions = (
        torch.tensor([0, 1, 2, 3, 4, 1, 2, 5]).expand(500, -1),
        torch.tensor([-1, 0, 0, 0] * 2).expand(500, -1),
    )
    follow(memory, both.repeat(1, showings)[..., None], actions.repeat(1, showings))
    chances = show(memory, both[..., None], actions, learn=False)[:, [3, 7], 0]
    assert (chances > 0.9).all(1).double().mean() >= least


def test_a_full_memory_recycles_its_weakest_segments_and_goes_on_learning():
    memory = make(2, 40, cells=1, segments=100, activity_rate=0.1)
    noise, _ = random_steps(0, 2, 900, 37, 1, 1)
    noise[:, ::5], noise[:, 1::5] = 37, 38  # the one reliable pair
    chances = follow(memory, noise, torch.zeros(2, 900, dtype=torch.int64))
    assert chances[:, 6::5].min() == 1 and 90 < memory.segments.used.min() <= memory.segments.used.max() <= 100
    for cells, used, owned in zip(memory.segments.cell, memory.segments.used, memory.segments.owned, strict=True):
        assert torch.equal(torch.bincount(cells[:used], minlength=40), owned.long())
    new = torch.tensor(list(itertools.islice(itertools.cycle([39, 37, 38]), 60))).expand(2, -1)
    assert follow(memory, new[..., None], torch.zeros_like(new))[:, -2].min() == 1


def test_a_cell_has_at_most_255_segments():
    memory, steps = make(1, 400, cells=1, segments=5000), torch.zeros(1, 798, 1, dtype=torch.int64)
    steps[0, ::2, 0] = torch.arange(1, 400)
    follow(memory, steps, steps[..., 0] * 0)
    assert memory.segments.owned[0, 0] == 255
