"""The factorial CSCG against the CSCG Module, one variable at a time."""

import torch
from einops import rearrange

from tests.helpers import assert_same, show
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
