import numba
import numpy as np
import pytest
import torch

from tests.helpers import configure, transitions
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.population import Population
from torchsr.tabular.kernels import policy as kernels
from torchsr.tabular.policy import Policy, PolicySettings
from torchsr.trainers.train.backends.fused import views

AGENTS, SIZES = 40_000, Sizes(4, 1)
Q, AVAILABLE = torch.tensor([1.0, 5.0, 1.0, 0.0]), torch.tensor([True, False, True, True])


@numba.njit
def decide_all(policy, q):
    return [kernels.decide(policy, k, q.copy(), 0b1101, 7, SIZES) for k in range(AGENTS)]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"epsilon": 0.3}, [0.45, 0, 0.45, 0.1]),
        ({"epsilon": 0}, [0.5, 0, 0.5, 0]),
        ({"policy": "softmax", "temperature": 0.5}, np.array([np.e**2, 0, np.e**2, 1]) / (2 * np.e**2 + 1)),
        ({"policy": "softmax", "temperature": 1e-9}, [0.5, 0, 0.5, 0]),
    ],
)
def test_choice_probabilities(settings, expected):
    policy = Policy(PolicySettings(**settings), Population(AGENTS))
    actions = policy(Q.expand(AGENTS, -1), AVAILABLE.expand(AGENTS, -1), torch.full((AGENTS,), 7))
    np.testing.assert_allclose(actions.bincount(minlength=4) / AGENTS, expected, atol=0.01)
    assert 1 not in actions
    assert decide_all(views(policy, kernels.Policy), Q.numpy()) == actions.tolist()


def test_replay_draws_pairs_evenly_and_outcomes_by_recency():
    agents = 4000
    env, agent = configure("dyna-q", settings={"recency": 0.5, "slots": 3}).build(0, agents)
    history = [(7, 1), (2, 5), (7, 2), (7, 1), (7, 3)]  # pair, next state
    yes = torch.ones(agents, dtype=torch.bool)
    for pair, state in history:
        agent.memory.add(yes * pair, torch.zeros(agents), yes * state, ~yes, yes)
    step = next(transitions(env, configure("random").build(0, agents)[1], 1))
    drawn = torch.cat([sample.next_state for sample in agent.memory.draw(step)])
    of_pair_7 = np.array([0.5 + 0.125, 0.25, 1]) / 1.875
    np.testing.assert_allclose(drawn.bincount() / len(drawn), [0, *of_pair_7 / 2, 0, 0.5], atol=0.01)
