"""The blocked scan against the step-by-step definition and the fused kernels."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.cscg.test_factorial import make
from tests.helpers import assert_same, show
from torchsr import CSCG, Walk, learn_emissions
from torchsr.benchmarks.rooms import room_walk
from torchsr.cscg import factorial, placement, scan
from torchsr.cscg.messages import TorchMessages
from torchsr.cscg.placement import host_seconds, scan_seconds


def chain_of(model, walk):
    return model._chain(model._links(walk))


def assert_like(chain, reference):
    for method in ("filter", "smooth", "count", "decode"):
        assert_same(getattr(scan.ScanMessages(), method)(chain), getattr(reference, method)(chain))


@given(
    clones=st.lists(st.integers(1, 5), min_size=2, max_size=3),
    steps=st.sampled_from([1, 2, 15, 16, 17, 33, 100, 150]),
    zeros=st.sampled_from([0, 0.5, 0.8]),
    seed=st.integers(0, 99),
)
def test_it_equals_the_definition_with_episodes_unknown_symbols_and_impossible_steps(clones, steps, zeros, seed):
    rng, model = np.random.default_rng(seed), CSCG(len(clones), 2, clones, agents=2, pseudocount=[0, 0.01], seed=seed)
    model.counts.mul_(model.counts > zeros)
    symbols = np.where(rng.random(steps) < 0.02, 9, rng.integers(len(clones), size=steps))
    walk = Walk(symbols, rng.integers(2, size=steps), np.cumsum(rng.random(steps) < 0.02))
    assert_like(chain_of(model, walk), TorchMessages())


def counter(steps):
    """Return a graph that never forgets how it began: its clones go round in a ring, and only the last step tells."""
    model = CSCG(2, 1, 5, pseudocount=0)
    model.counts.zero_()
    model.counts[0, 0, 0, 0], model.counts[0, 0, 1, 0, :, 0] = torch.eye(5).roll(1, 1), 1
    model.counts[0, 0, 0, 1, 2, 0] = 1e-3
    return model, Walk([1] + [0] * steps + [1])


def test_a_belief_is_carried_through_every_chunk_in_one_pass(monkeypatch):
    passes, (model, walk) = [], counter(2003)
    monkeypatch.setattr(torch, "allclose", lambda *pair, close=torch.allclose: passes.append(1) or close(*pair))
    found = scan.ScanMessages().smooth(chain_of(model, walk))
    assert len(passes) == 2 and found.found[0, 1:-1].argmax(1).tolist() == [t % 5 for t in range(2003)]
    assert found.chance[0, -1] == pytest.approx(1e-3 / 1.001)


def assert_em_is_the_kernels(rows):
    room = room_walk(0, rows, 6, 8, 4)
    walk, host = Walk(room.colours, room.actions), CSCG(4, 4, 20, pseudocount=1e-10)
    host.em(walk, 60)  # by now the graph is sparse, and slow to forget
    device = CSCG(4, 4, 20, pseudocount=1e-10)
    device.load_state_dict(host.state_dict())
    assert_same(device.cuda().em(walk, 1).cpu(), host.em(walk, 1), 1e-5)
    assert_same(device.counts.cpu(), host.counts, 1e-3)
    return host, device, walk


def test_on_a_device_it_equals_the_fused_em_in_a_hundredth_of_the_launches(card):
    host, device, walk = assert_em_is_the_kernels(50_000)
    card.counts.clear()
    card.peak = card.held
    device.em(walk, 1)
    assert card.counts["launches"] < 0.01 * 27 * len(walk) and card.peak < scan.BYTES * len(walk) * 20
    assert (device.decode(walk).cpu() == host.decode(walk)).double().mean() > 0.999


def test_that_check_fails_if_chunks_do_not_hear_from_each_other(card, monkeypatch):
    monkeypatch.setattr(scan, "_entering", lambda step, length, like: torch.ones_like(like) / like.shape[3])
    monkeypatch.setattr(torch, "allclose", lambda *_: True)
    with pytest.raises(AssertionError):
        assert_em_is_the_kernels(2000)


def test_emissions_are_learned_on_a_device_as_on_the_cpu(gpu):
    room = room_walk(0, 400, 3, 3, 2)
    walk, model = Walk(room.colours, room.actions), CSCG(2, 4, 4)
    model.em(walk, 20)
    expected = learn_emissions(model, walk, 3)
    assert_same([part.cpu() for part in learn_emissions(model.cuda(), walk, 3)], list(expected))


@pytest.mark.parametrize("sparse", [True, False])
def test_the_factorial_memory_learns_the_same_from_many_graphs_at_once(gpu, monkeypatch, sparse):
    generator, options = torch.Generator().manual_seed(0), {"clones": 2, "batch": 61, "sparse": sparse}
    symbols = (torch.arange(60)[:, None] + (torch.rand(4, 60, 2, generator=generator) < 0.1)) % 3
    actions = torch.randint(2, (4, 60), generator=generator)
    actions[:, ::11], actions[1] = -1, -1  # agent 1 has nothing to learn from, and agent 3 has stopped
    host, device, alive = make(4, 3, 2, 2, **options), make(4, 3, 2, 2, **options), torch.arange(4) < 3
    show(host, symbols, actions)
    host.tape.length[2] = 45
    device.load_state_dict(host.state_dict())
    before = host.transitions.clone()
    host.consolidate(alive)
    monkeypatch.setattr(factorial, "GPU_GROUPS", 1)
    device.cuda().consolidate(alive.cuda())
    assert_same(device.cpu().state_dict(), host.state_dict(), 2e-3)
    assert [torch.equal(device.transitions[k], before[k]) for k in range(4)] == [False, True, False, True]


def test_the_quicker_is_chosen_and_remembered_for_that_size(card, monkeypatch):
    cuda = torch.device("cuda")
    assert not placement.scan_pays(cuda, 16, 50_000, 20, 4)
    monkeypatch.setattr(placement, "scan_seconds", lambda *_: 0.25)
    assert not placement.scan_pays(cuda, 15, 40_000, 20, 4)
    assert placement.scan_pays(cuda, 64, 50_000, 20, 4)
    assert not placement.scan_pays(cuda, 64, 50_000, 20, 4, at_once=8)
    assert not placement.scan_pays(torch.device("cpu"), 64, 50_000, 20, 4)


def test_both_are_timed_and_a_card_that_is_wrong_is_never_chosen(card, monkeypatch):
    cuda = torch.device("cuda")
    assert 0 < host_seconds(3, 200, 4, 2) < math.inf
    assert 0 < scan_seconds(cuda, 3, 200, 4) < math.inf
    forward = scan._forward
    monkeypatch.setattr(scan, "_forward", lambda chain: [0.9 * part for part in forward(chain)])
    assert scan_seconds(cuda, 3, 200, 4) == math.inf
