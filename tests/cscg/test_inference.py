"""Likelihoods, posteriors and counts against enumeration and hmmlearn, on both backends."""

import itertools
import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_same
from torchsr import CSCG, UserError, Walk

backends = pytest.mark.parametrize("backend", ["torch", "fused"])


def random_walk(steps, symbols, actions, seed=0, episodes=None):
    rng = np.random.default_rng(seed)
    return Walk(rng.integers(symbols, size=steps), rng.integers(actions, size=steps), episodes)


def enumerate_paths(model, k, walk):
    """Return every sequence of states that emits the walk, and its probability, from the counts alone."""
    clones, counts = model.alive[k].sum(1).tolist(), model.counts[k].double().numpy()
    states = [(x, i) for x, count in enumerate(clones) for i in range(count)]
    pseudocount = float(model.pseudocount[k])

    def chance(a, x, i, y, j):
        return (counts[a, x, y, i, j] + pseudocount) / sum(counts[a, x, z, i, n] + pseudocount for z, n in states)

    symbols, actions = walk.symbols.tolist(), walk.actions.tolist()
    paths = np.array(list(itertools.product(*(range(clones[x]) for x in symbols))))
    chances = [
        math.prod(
            1 / len(states) if walk.first[t] else chance(actions[t - 1], symbols[t - 1], path[t - 1], x, path[t])
            for t, x in enumerate(symbols)
        )
        for path in paths
    ]
    return paths, np.array(chances)


@backends
@given(
    clones=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    episodes=st.lists(st.integers(0, 1), min_size=1, max_size=5),
    seed=st.integers(0, 99),
)
def test_everything_equals_enumeration(backend, clones, episodes, seed):
    walk = random_walk(len(episodes), len(clones), 2, seed, np.cumsum(episodes))
    model = CSCG(len(clones), 2, clones, agents=2, pseudocount=[0, 0.3], seed=seed, backend=backend)
    model.counts.pow_(3)
    chances, filtered, smoothed = model.log_chances(walk), model.filter(walk), model.smooth(walk)
    decoded, expected = model.decode(walk), np.zeros(model.counts.shape)
    for k in range(2):
        paths, weights = enumerate_paths(model, k, walk)
        assert float(chances[k].sum()) == pytest.approx(math.log(weights.sum()), abs=1e-4)
        found = weights[(paths == (decoded[k] % model.most).numpy()).all(1)]
        assert found == pytest.approx(weights.max(), rel=1e-4) and (decoded[k] // model.most == walk.symbols).all()
        for t in range(len(walk)):
            posterior = np.bincount(paths[:, t], weights, model.most) / weights.sum()
            np.testing.assert_allclose(smoothed[k, t], posterior, atol=1e-5)
            early, early_weights = enumerate_paths(model, k, walk[: t + 1])
            belief = np.bincount(early[:, t], early_weights, model.most) / early_weights.sum()
            np.testing.assert_allclose(filtered[k, t], belief, atol=1e-5)
            if not walk.first[t]:
                block = expected[k, walk.actions[t - 1], walk.symbols[t - 1], walk.symbols[t]]
                np.add.at(block, (paths[:, t - 1], paths[:, t]), weights / weights.sum())
    model.em(walk, 1)
    np.testing.assert_allclose(model.counts, expected, atol=1e-5)


@backends
def test_it_equals_hmmlearn_on_the_equivalent_hmm(backend):
    lengths = [150, 1, 49]
    walk = random_walk(200, 3, 1, episodes=np.repeat(range(3), lengths))
    model, steps = CSCG(3, 1, 19, pseudocount=0, backend=backend), walk.symbols.numpy()[:, None]
    model.counts.pow_(8)
    hmm = CategoricalHMM(57, n_features=3, n_iter=1, params="t", init_params="")
    transitions = model.transitions()[0, 0].double().numpy()
    hmm.startprob_, hmm.transmat_ = np.full(57, 1 / 57), transitions / transitions.sum(1, keepdims=True)
    hmm.emissionprob_ = np.eye(3).repeat(19, 0)
    assert float(model.log_chances(walk).sum()) == pytest.approx(hmm.score(steps, lengths), rel=1e-6)
    posterior = hmm.predict_proba(steps, lengths).reshape(200, 3, 19).sum(1)
    np.testing.assert_allclose(model.smooth(walk)[0], posterior, atol=1e-5)
    assert (model.decode(walk)[0, :150].numpy() == hmm.predict(steps[:150])).all()
    model.em(walk, 1)
    np.testing.assert_allclose(model.transitions()[0, 0], hmm.fit(steps, lengths).transmat_, atol=1e-5)


@pytest.mark.parametrize("clones", [1, 4, 8, 16, 17, 24, 25, 70])
def test_the_backends_agree_at_any_width(clones):
    walk = random_walk(150, 2, 2, episodes=np.arange(150) // 70)
    eager, fused = (CSCG(2, 2, clones, agents=2, backend=backend) for backend in ("torch", "fused"))
    assert_same(fused.em(walk, 4), eager.em(walk, 4))
    assert_same(fused.counts, eager.counts)
    assert torch.equal(fused.decode(walk), eager.decode(walk))


def test_a_restart_is_the_same_in_any_population_and_on_any_threads():
    walk = random_walk(300, 3, 2)
    whole, part = CSCG(3, 2, 3, agents=5, threads=2), CSCG(3, 2, 3, agents=1, first=3, threads=1)
    for model in (whole, part):
        model.em(walk, 200, tolerance=1e-4)
    assert torch.equal(whole.counts[3], part.counts[0]) and not torch.equal(whole.counts[2], part.counts[0])


def test_a_million_steps_do_not_underflow():
    walk, model = random_walk(1_000_000, 4, 2), CSCG(4, 2, 3)
    model.em(walk, 2)
    assert float(model.bits_per_step(walk)) == pytest.approx(2, abs=0.01)
    assert float(model.counts.double().sum()) == pytest.approx(999_999, rel=1e-5)
    assert (model.smooth(walk).sum(2) - 1).abs().max() < 1e-5 and model.decode(walk).min() >= 0


@backends
def test_counts_over_unequal_episodes_are_the_sum_of_each_ones(backend):
    def counts(walk):
        model = CSCG(3, 2, [2, 4, 1], backend=backend)
        model.em(walk, 1)
        return model.counts

    walk = random_walk(60, 3, 2, episodes=np.repeat(range(4), [7, 1, 40, 12]))
    assert_same(counts(walk), sum(counts(walk[a:b]) for a, b in itertools.pairwise([0, 7, 8, 48, 60])))


@backends
def test_what_cannot_happen_has_a_defined_result(backend):
    model = CSCG(3, 2, 2, pseudocount=0, backend=backend)
    model.em(Walk([0, 1] * 10), 3)  # symbol 2 is unreachable, and its rows and action 1's are all zero
    walk = Walk([0, 1, 2, 0, 1, 7, 1, 1, 0, 1], [0, 0, 0, 0, 0, 0, 0, 1, 0, 0])
    impossible = model.log_chances(walk)[0] == -math.inf
    assert impossible.nonzero().flatten().tolist() == [2, 3, 5, 7, 8]
    assert (model.decode(walk)[0] < 0).nonzero().flatten().tolist() == [5]
    for beliefs in (model.filter(walk), model.smooth(walk)):
        assert_same(beliefs[0].sum(1), (walk.symbols != 7).float())
    assert model.transitions().isfinite().all() and model.sample([1, 1, 1]).min() >= 0
    assert model.em(walk, 2).isfinite().all() and float(model.counts.sum()) == pytest.approx(3)


@backends
def test_tiny_probabilities_stay_finite(backend):
    model = CSCG(2, 1, 6, pseudocount=0, backend=backend)
    model.counts.pow_(40)
    walk = random_walk(400, 2, 1)
    assert model.em(walk, 5).isfinite().all() and model.counts.isfinite().all() and model.smooth(walk).isfinite().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Walk([]), "a number per step"),
        (lambda: Walk([0.5]), "whole numbers"),
        (lambda: Walk(["a"]), "whole numbers"),
        (lambda: Walk([0, 1], [0]), "2 symbols but 1 actions"),
        (lambda: CSCG(3, clones=[1, 2]), "2 values for 3 symbols"),
        (lambda: CSCG(3, clones=0), "at least 1"),
        (lambda: CSCG(3, pseudocount=-1), "at least 0"),
        (lambda: CSCG(3, backend="fast"), "backend = 'fast'"),
        (lambda: CSCG(3).sample([1]), "from 0 to 0"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(UserError, match=message):
        call()
