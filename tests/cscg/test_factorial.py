"""The factorial CSCG against the CSCG Module, one variable at a time."""

import pytest
import torch
from einops import rearrange

import torchsr
from tests.helpers import assert_same, configure, show
from torchsr import CSCG, Spaces, Walk
from torchsr.core.population import Population
from torchsr.cscg.factorial import FactorialCSCG, FactorialSettings


def make(agents, symbols, actions, variables, **settings):
    return FactorialCSCG(
        FactorialSettings(**settings), Spaces(actions, symbols, variables=variables), Population(agents)
    )


def test_a_batch_is_em_on_each_variable_mixed_into_the_old_transitions():
    memory, generator = make(2, 3, 2, 2, clones=2, batch=200, iterations=3), torch.Generator().manual_seed(0)
    symbols, actions = (
        torch.randint(3, (2, 200, 2), generator=generator),
        torch.randint(2, (2, 200), generator=generator),
    )
    actions[:, ::11], old = -1, memory.transitions.clone()
    chances = show(memory, symbols, actions)
    for k, variable in ((0, 0), (1, 0), (1, 1)):
        graph, walk = CSCG(3, 2, 2, pseudocount=0), Walk(symbols[k, :, variable], actions[k].roll(-1))
        graph.counts.copy_(rearrange(old[k, variable], "a (x i) (y j) -> a x y i j", i=2, j=2))
        assert_same(chances[k, :, variable], graph.log_chances(walk)[0].exp().float())
        graph.em(walk, 3)
        assert_same(memory.transitions[k, variable], 0.8 * old[k, variable] + 0.2 * graph.transitions()[0])


def test_it_learns_context_and_leaves_out_an_action_that_it_has_not_tried():
    memory, both = make(8, 7, 2, 1, clones=4, batch=40, retention=0.5), torch.tensor([0, 1, 2, 3, 4, 1, 2, 5])
    chances = show(memory, both.repeat(8, 50)[..., None], torch.tensor([-1, 0, 0, 0]).repeat(8, 100))
    assert chances[:, [-5, -1]].median() > 0.9
    show(memory, both[:1].expand(8, 1)[..., None], torch.full((8, 1), -1))
    assert memory.imagine(memory.present()[:, None], torch.full((8, 1, 2), 0.5)).expected[..., 1].min() > 0.99


def pinball_like(agents, steps, variables=2, symbols=50):
    """Each symbol and action has two successors."""
    generator = torch.Generator().manual_seed(0)
    actions, leaps = (
        torch.randint(3, (agents, steps), generator=generator),
        torch.rand(agents, steps, variables, generator=generator) < 0.2,
    )
    seen = (1 + actions[..., None] + 7 * leaps).cumsum(1) % symbols
    return seen, actions.index_fill(1, torch.arange(0, steps, 15), -1)


def test_sparse_graphs_predict_and_learn_as_dense_ones_at_the_papers_size():
    dense, sparse = (make(2, 50, 3, 2, batch=100, iterations=4, sparse=kind) for kind in (False, True))
    data = pinball_like(2, 350)
    torch.testing.assert_close(show(sparse, *data), show(dense, *data), rtol=1e-3, atol=1e-7)
    torch.testing.assert_close(sparse.transitions, dense.transitions, rtol=1e-3, atol=1e-7)
    assert_same(sparse.mass, dense.mass)
    assert sum(buffer.nbytes for buffer in sparse.buffers()) < dense.transitions.nbytes / 3

    actions = torch.tensor([[1.0, 0, 0], [0.2, 0.3, 0.5]]).expand(2, -1, -1)
    state = torch.rand(2, 2, dense.features, generator=torch.Generator().manual_seed(1))
    exact, even = dense.imagine(state, actions), sparse.imagine(state, actions)
    torch.testing.assert_close(even.expected, exact.expected, rtol=1e-3, atol=1e-7)
    assert (even.state - exact.state).abs().sum(2).max() < 0.01  # of 2: only the start's share differs, among clones


def test_an_even_start_favours_no_symbol_and_learns_what_a_dense_graph_does():
    dense, even = (
        make(1, 100, 3, 1, batch=100, iterations=4, **kind) for kind in ({"sparse": False}, {"even_start": True})
    )
    data = pinball_like(1, 300, variables=1, symbols=100)
    exact, chances = show(dense, *data), show(even, *data)
    assert_same(chances[:, :100], torch.full_like(chances[:, :100], 1 / 100))
    learned = exact > 0.1
    assert learned.sum() > 20
    torch.testing.assert_close(chances[learned], exact[learned], rtol=0.1, atol=0)

    actions = torch.tensor([[[1.0, 0, 0], [0.2, 0.3, 0.5]]])
    state = torch.rand(1, 2, dense.features, generator=torch.Generator().manual_seed(1))
    assert (even.imagine(state, actions).state - dense.imagine(state, actions).state).abs().sum(2).max() < 0.03  # of 2
    assert even.graphs.background.numel() == 0


@pytest.mark.parametrize(
    ("env", "settings", "even"),
    [
        ("gym:MiniGrid-DoorKey-5x5-v0", {}, True),
        ("gym:MiniGrid-DoorKey-5x5-v0", {"parts": True}, False),
        ("gym:MiniGrid-DoorKey-5x5-v0", {"sparse": False}, False),
        ("pinball", {}, False),
        ("pinball", {"symbols": 100}, True),
        ("four-rooms", {}, False),
    ],
)
def test_only_a_large_graph_starts_evenly(env, settings, even):
    assert configure("cscg", env, settings=settings).model.even_start is even


def test_a_full_sparse_graph_lets_its_faintest_blocks_go():
    roomy, tight = (make(1, 50, 3, 1, batch=100, iterations=2, blocks=blocks) for blocks in (1000, 20))
    for memory in (roomy, tight):
        show(memory, *pinball_like(1, 100, variables=1))
    strength = roomy.graphs.learned[0, 0].amax((1, 2))
    kept = strength.argsort(descending=True, stable=True)[:20].sort().values
    assert (strength > 0).sum() > 20 and tight.graphs.firsts[0, 0, -1] == 20
    assert torch.equal(tight.graphs.moves[0, 0, :20], roomy.graphs.moves[0, 0, kept])
    assert torch.equal(tight.graphs.learned[0, 0, :20], roomy.graphs.learned[0, 0, kept])
    assert show(tight, *pinball_like(1, 150, variables=1)).min() > 0


@pytest.mark.parametrize(("blocks", "warned"), [(5, True), (1000, False)])
def test_a_run_warns_of_graphs_that_are_full(home, capsys, blocks, warned):
    settings = {"model.blocks": blocks, "model.batch": 30, "model.iterations": 2}
    torchsr.train(model="cscg", env="room.txt", agents=2, steps=31, backend="torch", set=settings)
    assert ("100% of the clone graphs have filled their 5 blocks" in capsys.readouterr().err) == warned


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.zero_(),
        lambda table: table[0, 0].mul_(2),
        lambda table: table.data.fill_(1),
        lambda table: table.unbind()[0].__setitem__(0, 1),
        lambda table: torch.mul(table, 2, out=table),
        lambda table: torch.nn.init.uniform_(table),
        lambda table: table.numpy().fill(0),
    ],
)
@pytest.mark.parametrize("inference", [False, True])
def test_a_change_to_the_transitions_works_or_raises(change, inference):
    dense, sparse = (make(1, 3, 2, 1, clones=2, sparse=kind) for kind in (False, True))
    before = sparse.transitions.clone()
    with torch.inference_mode(inference), pytest.raises(ValueError, match="sparse=False|read-only"):
        change(sparse.transitions)
    change(dense.transitions)
    assert not torch.allclose(dense.transitions, before)
    change(before)
    assert type(before) is type(sparse.transitions + 1) is torch.Tensor
