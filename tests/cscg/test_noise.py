"""Clone graphs whose observations may be misread."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsr
from tests.cscg.test_inference import backends, random_walk
from torchsr import CSCG, UserError, Walk
from torchsr.active_inference import to_pomdp
from torchsr.benchmarks.rooms import room_walk


def every_path(model, k, walk):
    """Return every sequence of existing states, and its probability with the observations."""
    noise, states, moves = float(model.noise[k]), model.alive[k].flatten().nonzero()[:, 0], model.transitions()[k]
    paths = np.array(list(itertools.product(states.tolist(), repeat=len(walk))))
    weights = np.where(paths // model.most == walk.symbols.numpy(), 1 - noise, noise / (model.symbols - 1)).prod(1)
    for t, first in enumerate(walk.first):
        weights *= 1 / len(states) if first else moves[walk.actions[t - 1]].numpy()[paths[:, t - 1], paths[:, t]]
    return paths, weights


@backends
@given(
    clones=st.lists(st.integers(1, 2), min_size=2, max_size=3),
    episodes=st.lists(st.integers(0, 1), min_size=1, max_size=4),
    seed=st.integers(0, 99),
)
def test_everything_equals_enumeration(backend, clones, episodes, seed):
    walk = random_walk(len(episodes), len(clones), 2, seed, np.cumsum(episodes))
    model = CSCG(len(clones), 2, clones, agents=2, pseudocount=[0, 0.3], seed=seed, backend=backend, noise=[0.2, 0.05])
    model.keep(model.alive & torch.tensor([[True, True], [True, False]])[:, None, : model.most])
    chances, filtered, smoothed = model.log_chances(walk), model.filter(walk), model.smooth(walk)
    decoded, counts, noise, most = model.decode(walk), np.zeros(model.counts.shape), [], model.most
    for k in range(2):
        paths, weights = every_path(model, k, walk)
        assert float(chances[k].sum()) == pytest.approx(math.log(weights.sum()), abs=1e-4)
        assert weights[(paths == decoded[k].numpy()).all(1)] == pytest.approx(weights.max(), rel=1e-4)
        weights /= weights.sum()
        noise.append(weights @ (paths // most != walk.symbols.numpy()).mean(1))
        for t, (before, now) in enumerate(zip(np.roll(paths, 1, 1).T, paths.T, strict=True)):
            np.testing.assert_allclose(smoothed[k, t], np.bincount(now, weights, smoothed.shape[2]), atol=1e-5)
            if not walk.first[t]:
                np.add.at(
                    counts[k, walk.actions[t - 1]], (before // most, now // most, before % most, now % most), weights
                )
    np.testing.assert_allclose(filtered[:, -1], smoothed[:, -1], atol=1e-6)
    model.em(walk, 1)
    np.testing.assert_allclose(model.counts, counts, atol=1e-5)
    np.testing.assert_allclose(model.noise, noise, atol=1e-5)


def test_with_a_noise_of_zero_it_is_the_graph_without_noise():
    room = room_walk(0, 2000)
    walk, (plain, noisy) = Walk(room.colours, room.actions), (CSCG(4, 4, 20, noise=noise) for noise in (None, 0))
    for learn in (
        lambda model: model.em(walk, 5),
        lambda model: model.online_em(walk[:500], 0.7),
        lambda model: model.recount(walk, walk.symbols[None] * 20 + torch.arange(2000) % 7),
    ):
        learn(plain), learn(noisy)
        torch.testing.assert_close(noisy.counts, plain.counts, atol=1e-2, rtol=1e-2)
    assert float(noisy.noise) == 0


def test_the_noise_is_checked_kept_when_known_stored_and_given_to_the_planner():
    with pytest.raises(UserError, match="must be below 1"):
        CSCG(3, noise=1)
    model, walk = CSCG(3, 1, 2, noise=0.2), Walk([0, 1, 2, 7, 1] * 9)
    model.em(walk, 3, learn_noise=False)
    assert model.decode(walk)[0, 3] == -1 and model.log_chances(walk)[0, 3] == -math.inf
    twin = CSCG(3, 1, 2)
    twin.load_state_dict(model.state_dict())
    assert to_pomdp(twin).A[0, :, 0].tolist() == pytest.approx([0.8, 0.1, 0.1, 0])
    twin.load_state_dict(CSCG(3, 1, 2).state_dict())
    assert twin.noise is None


def test_the_memory_that_knows_the_noise_predicts_nearly_as_well_as_can_be_done():
    room, least = room_walk(0, 6500, 3, 3, misread=0.1), -0.9 * math.log(0.9) - 0.1 * math.log(0.1 / 3)
    surprises = []
    for noise in (0, 0.1):
        memory = torchsr.make_memory("cscg", symbols=4, actions=4, agents=1, noise=noise, batch=2000, retention=0.3)
        memory.fit(room.colours[:6000], room.actions[:6000], 1)
        surprises.append(float(memory.mean_surprise(room.colours[6000:], room.actions[6000:])))
    assert surprises[1] < least + 0.08 < surprises[0]
    expected = memory.predict(torch.tensor([2]))
    seen = memory.observe(torch.tensor([[1]]), torch.tensor([2]), torch.tensor([False]), torch.tensor([True]))
    torch.testing.assert_close(seen, expected)
