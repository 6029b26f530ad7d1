import numpy as np
import pytest
import torch

from tests.helpers import configure, dense, trained
from torchsr.core.errors import UserError

BANDIT = {
    "name": "graph",
    "next_state": [[1, 1, -1, 1], [-1] * 4],
    "goals": [1],
    "action_rewards": [[0.2, 0.9, 5, 0.5], [0] * 4],
}


def test_the_tables_are_those_given():
    table = np.random.default_rng(0).dirichlet(np.full(5, 0.5), (5, 3)).round(1)
    table /= table.sum(2, keepdims=True)
    env = configure("random", {"name": "graph", "transitions": table, "rewards": {"2": 1.5}}).build(0, 1)[0]
    on, _, reward = dense(env)
    np.testing.assert_allclose(on, table, atol=1e-6)
    np.testing.assert_allclose(reward[[0, 1, 3, 4]], 1.5 * table[[0, 1, 3, 4], :, 2], atol=1e-6)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_an_action_that_is_not_offered_is_never_taken(backend):
    _, agent, episodes = trained(configure("q-learning", BANDIT, None, {"epsilon": 0.5}), 300, backend)
    assert {round(episode[2], 3) for own in episodes for episode in own} == {0.2, 0.9, 0.5}
    assert torch.allclose(agent.values()[:, 0], torch.tensor(0.9))


def test_a_model_of_state_values_refuses_a_goal_that_pays_by_action():
    with pytest.raises(UserError, match="depends on the move that enters it"):
        configure("sr-td", BANDIT)


def test_hidden_states_are_not_shown_ahead():
    config = configure("sr-td", {"name": "graph", "next_state": [[1], [2], [0]], "observations": [0, 1, 1]})
    env = config.build(0, 1)[0]
    assert (env.spaces.states, config.model.one_step, env.observe().ahead) == (2, "learned", None)
    assert [int(env.step(torch.tensor([0]))[0].next_observation.state) for _ in range(3)] == [1, 1, 0]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"next_state": [[0, 1], [1]]}, "rows of next_state are not equally long"),
        ({"next_state": [[2], [0]]}, r"next_state\[0\]\[0\] = 2"),
        ({"next_state": [[1], [-1]]}, "state 1 offers no action"),
        ({"next_state": [[0], [0]], "goals": [1]}, "unreachable"),
        ({"next_state": [[0]], "start": 3}, "3 is no state"),
        ({"next_state": [[0]], "action_rewards": [[1, 2]]}, r"shape \[1, 2\]"),
        ({"transitions": [[[0.5, 0.4]], [[1, 0]]]}, r"transitions\[0\]\[0\] sums to 0.9"),
        ({"goals": [1]}, "needs one of the tables"),
    ],
)
def test_faulty_tables_are_named(tables, message):
    with pytest.raises(UserError, match=message):
        configure("random", {"name": "graph", **tables})
