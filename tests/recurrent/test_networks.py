"""The LSTM and RWKV against torch's own cell, the summed form, and plain autograd."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_same, show
from torchsr.core.indexing import one_hot
from torchsr.core.networks import Adam, gradients_of
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.spaces import Spaces
from torchsr.recurrent.base import symexp
from torchsr.recurrent.lstm import LSTM
from torchsr.recurrent.rwkv import NO_PAST, RWKV, sums_before, wkv

kinds = pytest.mark.parametrize("kind", [LSTM, RWKV])


def make(kind, agents=3, **settings):
    settings = kind.Settings(hidden_variables=8, **settings)
    return kind(settings, Spaces(2, 6, variables=2), Population(agents))


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def test_symexp_undoes_symlog():
    x = torch.tensor([-50.0, -1, 0, 0.2, 900], requires_grad=True)
    assert_same(symexp(x.sign() * x.abs().log1p()), x)
    assert torch.autograd.grad(symexp(x)[2], x)[0][2] == 1


def test_the_lstm_turn_is_torchs_cell():
    memory, inputs, state = make(LSTM), noise(0, 3, 4, 12), noise(1, 3, 4, 64)
    found, weights = memory.turn(inputs, state, torch.ones(3, 4, 1)), memory.weights
    for k in range(3):
        cell = torch.nn.LSTMCell(150, 32, bias=False).requires_grad_(False)
        cell.load_state_dict({"weight_ih": weights.input[k].T, "weight_hh": weights.recurrent[k].T})
        output, kept = cell(inputs[k] @ weights.embed[k], (state[k, :, 32:], state[k, :, :32]))
        assert_same(found[k], torch.cat([kept, symexp(output)], 1), 1e-5)


@given(seed=st.integers(0, 999), scale=st.sampled_from([1, 100]))
def test_the_rwkv_recurrence_is_its_summed_form(seed, scale):
    keys, values, (decay, bonus) = noise(seed, 12, 5) * scale, noise(seed + 1, 12, 5), noise(seed + 2, 2, 5)
    sums = torch.zeros(5), torch.zeros(5), torch.full((5,), NO_PAST)
    for t in range(12):
        mean, sums = wkv(keys[t], values[t], sums, decay, bonus)
        exponents = [keys[i] - (t - 1 - i) * decay.exp() for i in range(t)] + [keys[t] + bonus]
        assert_same(mean, (torch.stack(exponents).double().softmax(0) * values[: t + 1]).sum(0).float())


@given(seed=st.integers(0, 999), scale=st.sampled_from([1, 30]), turns=st.integers(1, 19))
def test_the_scan_has_the_means_and_gradients_of_the_recurrence(seed, scale, turns):
    leaves = [noise(seed + n, 2, rows, 3).double().requires_grad_() for n, rows in enumerate((turns, turns, 1, 1))]
    keys, values, decay, bonus = leaves[0] * scale, *leaves[1:]
    afresh, zeros = noise(seed, 2, turns) > 1, torch.zeros(2, 1, 3).double()
    start = zeros, zeros, zeros + NO_PAST
    sums = origin = zeros + 0.3, zeros + 1.5, zeros - 1
    scanned, means = wkv(keys, values, sums_before(keys, values, afresh, origin, start, decay), decay, bonus)[0], []
    for t in range(turns):
        sums = [torch.where(afresh[:, t, None, None], *pair) for pair in zip(start, sums, strict=True)]
        mean, sums = wkv(keys[:, t, None], values[:, t, None], sums, decay, bonus)
        means.append(mean)
    results = [
        (result, *torch.autograd.grad(result.sin().sum(), leaves, retain_graph=True, materialize_grads=True))
        for result in (scanned, torch.cat(means, 1))
    ]
    assert_same(*results, 1e-9)


@kinds
def test_the_replayed_window_has_the_loss_and_gradients_of_plain_autograd(kind):
    """The agents' episodes begin at different steps, and the window in the middle of one."""
    memory, generator = make(kind, window=9), torch.Generator().manual_seed(0)
    symbols, actions = (
        torch.randint(6, (3, 17, 2), generator=generator),
        torch.randint(-1, 2, (3, 17), generator=generator),
    )
    show(memory, symbols[:, :9], actions[:, :9])
    chances, state = show(memory, symbols[:, 9:], actions[:, 9:]), memory.origin[:, None]
    weights = {name: weight.requires_grad_() for name, weight in memory.weights.all().items()}
    memory.weights.all = lambda: weights  # so that the single steps below have gradients too
    loss, plain, needed = memory.loss(weights, slice(None))[0], 0, torch.ones(3, 1, 1)
    for seen, action in zip(one_hot(symbols[:, 9:], 6).split(1, 1), actions[:, 9:].split(1, 1), strict=True):
        state = torch.where(action[..., None] < 0, memory.start[:, None], state)
        state, expected = memory._expect(state, one_hot(action, 2), needed)
        plain = plain - (expected * seen).sum(3).log().mean((1, 2)) / 8
        state = memory.turn(seen.flatten(2), state, needed)
    assert_same(loss, -chances.log().mean((1, 2)))
    assert_same(gradients_of(loss.sum(), weights), gradients_of(plain.sum(), weights), 1e-5)


@kinds
def test_it_learns_to_tell_abcd_from_xbcy(kind):
    memory, both = make(kind, rate=0.01, window=8), torch.tensor([0, 1, 2, 3, 4, 1, 2, 5]).repeat(3, 90)
    chances = show(memory, both[..., None].expand(-1, -1, 2), torch.tensor([-1, 0, 0, 0]).repeat(3, 180))
    assert chances[:, [-5, -1]].median() > 0.9


@pytest.mark.parametrize(("momentum", "decay"), [(0.9, 0.01), (0.0, 0.0)])
def test_the_optimiser_is_torchs_adamw_with_a_rate_per_agent(momentum, decay):
    weights, rates = {"w": noise(0, 3, 4, 5)}, torch.tensor([0.1, 0.01, 0.1])
    own, optimiser = [row.clone().requires_grad_() for row in weights["w"]], Adam(weights, rates, momentum, 0.99, decay)
    theirs = [torch.optim.AdamW([own[k]], float(rates[k]), (momentum, 0.99), weight_decay=decay) for k in range(3)]
    for step in range(6):
        gradient, where = noise(step + 1, 3, 4, 5), torch.tensor([True, True, step % 2 == 1])
        for k in where.nonzero()[:, 0].tolist():
            own[k].grad = gradient[k].clone()
            theirs[k].step()
        optimiser.step(weights, {"w": gradient}, where, slice(None))
    assert_same(weights["w"], torch.stack(own).detach(), 1e-5)


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(*[st.integers(1, most) for most in (3, 5, 40, 40)]),
    zeros=st.floats(-3, 3),
)
def test_the_product_is_bmm(seed, shape, zeros):
    agents, rows, inputs, outputs = shape
    left, right = noise(seed, agents, rows, inputs), noise(seed + 1, agents, inputs, outputs)
    left = left * (noise(seed + 2, agents, rows, inputs) > zeros)
    assert_same(product(left, right), left @ right)
    assert_same(product(left, right.mT.contiguous().mT), left @ right)
