"""The successor-feature agent against closed forms, over a memory that is only a table of counts."""

import numpy as np
import pytest
import torch

import torchsr
from tests.helpers import assert_same, configure, trained, transitions
from torchsr.core.identity import IdentityMemory
from torchsr.core.population import Population
from torchsr.successor.heads import AuthorsMLPHead, HeadSettings, LinearHead, PerVariableHead
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

RING = {"name": "graph", "next_state": [[1, 0], [2, 0], [3, 0], [-1, -1]], "goals": [3]}  # on, or back to the start
EXPLORE = [{"explore": True}]


class Counting(torchsr.SuccessorAgent):
    Memory = IdentityMemory


def successor_features(policy=(0.5, 0.5)):
    moves = np.zeros((4, 4))
    for state in range(3):
        moves[state, state + 1], moves[state, 0] = policy
    return torch.tensor(np.linalg.inv(np.eye(4) - 0.9 * moves), dtype=torch.float32)


@pytest.fixture(scope="module")
def learned():
    settings = {"depth": [1, 4], "planning": [True, False], "doubt": 5, "on_policy": False, "reward_rate": 1.0}
    env, agent, _ = trained(configure(Counting, RING, EXPLORE, settings, agents=4), 300)
    return env, agent


def test_any_depth_and_mode_learn_the_closed_form_and_nothing_follows_the_end(learned):
    env, agent = learned
    assert_same(agent.head(torch.eye(4).expand(4, -1, -1)), successor_features().expand(4, -1, -1), 1e-3)
    assert_same(agent.planner.rewards, torch.eye(4)[3].expand(4, -1))
    for step in transitions(env, agent, 10):
        ahead = torch.stack([step.observation.state + 1, 0 * step.observation.state], 1)
        assert_same(agent.q, successor_features()[ahead, 3], 1e-3)
    assert_same(agent.values()[:, :3], successor_features()[:3, 3].expand(4, -1), 1e-3)


def test_planning_imagines_an_action_held_and_the_head_is_taught_as_before():
    settings = {"hold": 3, "depth": [1, 4], "doubt": 5, "on_policy": False, "reward_rate": 1.0}
    env, agent, _ = trained(configure(Counting, RING, EXPLORE, settings, agents=4), 300)
    assert_same(agent.head(torch.eye(4).expand(4, -1, -1)), successor_features().expand(4, -1, -1), 1e-3)
    for step in transitions(env, agent, 10):
        onwards, back = 0.9 ** (2 - step.observation.state), 0.9**2 * successor_features()[0, 3].expand(4)
        assert_same(agent.q, torch.stack([onwards, back], 1), 1e-3)


def test_a_matrix_for_each_variable_is_a_linear_head_for_each():
    settings, population, generator = HeadSettings(linear_rate=0.5), Population(2), torch.Generator().manual_seed(0)
    head, apart = (
        PerVariableHead(settings, 12, 3, 6, population),
        [LinearHead(settings, 4, 1, 2, population) for _ in range(3)],
    )
    for _ in range(5):
        belief, target, where = (
            torch.rand(2, 12, generator=generator),
            torch.rand(2, 6, generator=generator),
            torch.tensor([True, False]),
        )
        head.learn(belief, target, where)
        for own, part, wanted in zip(apart, belief.chunk(3, 1), target.chunk(3, 1), strict=True):
            own.learn(part, wanted, where)
    expected = torch.cat([own(part[:, None]) for own, part in zip(apart, belief.chunk(3, 1), strict=True)], 2)
    assert expected[0].min() > 0 and not expected[1].any()
    assert_same(head(belief[:, None]), expected, 1e-6)
    with pytest.raises(torchsr.UserError, match="a hidden variable for each of the 1 observed, and LSTM has 16"):
        configure("lstm", settings={"head": "per-variable"}).build(0, 1)


def test_the_authors_head_has_the_gradient_of_a_shrunken_target_with_weight_decay():
    head = AuthorsMLPHead(HeadSettings(mlp_units=5), 8, 4, 3, Population(1))
    belief, target = torch.linspace(0, 1, 8)[None], torch.tensor([[3.0, 0.0, 9.0]])
    head.learn(belief, target, torch.tensor([True]))
    w = {name: weight[0].clone().requires_grad_() for name, weight in head.weights.all().items()}
    loss, _ = head._loss({name: weight[None] for name, weight in w.items()}, slice(None))
    answer = torch.nn.functional.silu(belief @ w["hidden"] + w["hidden_bias"]) @ w["output"] + w["output_bias"]
    plain = torch.autograd.grad(torch.nn.functional.mse_loss(answer, target / 4), list(w.values()))
    for ours, theirs, weight in zip(torch.autograd.grad(loss.sum(), list(w.values())), plain, w.values(), strict=True):
        assert_same(ours, theirs + 0.2 * weight.detach(), 1e-5)


def test_on_policy_features_are_those_of_the_softmax_policy():
    settings = {"on_policy": True, "inverse_temperature": 1e4, "reward_rate": 1.0, "depth": 2}
    _, agent, _ = trained(configure(Counting, RING, EXPLORE, settings), 300, size=1)
    assert_same(agent.head(torch.eye(4)[None])[0], successor_features((1, 0)), 1e-3)


def test_the_mlp_head_learns_them_too():
    settings = {"head": "mlp", "mlp_units": 32, "mlp_rate": 0.005, "mlp_batch": 4, "mlp_tracking": 0.5, "depth": 4}
    _, agent, _ = trained(configure(Counting, RING, EXPLORE, settings | {"doubt": 5, "on_policy": False}), 700, size=2)
    assert (agent.head(torch.eye(4).expand(2, -1, -1)) - successor_features()).abs().mean() < 0.1  # they reach 6


def test_the_policy_is_a_softmax_of_shares_over_the_available_actions(learned):
    planner, q = learned[1].planner, torch.tensor([[[0.3, 0.2]], [[-3.0, -2.0]], [[0.0, 0.0]], [[0.3, 0.2]]])
    available = torch.tensor([[[True, True]]] * 3 + [[[False, True]]])
    gap = torch.tensor([0.2, -0.2, 0, -torch.inf]) * planner.inverse_temperature
    assert_same(planner.policy(q, available)[:, 0, 0], gap.sigmoid())


def test_the_scores_are_those_of_the_recorded_predictions():
    env, agent = configure(Counting, RING, EXPLORE, {"depth": 2}).build(0, 1)
    surprise, pseudo, forecasts = [], [[], [], []], []
    for step in transitions(env, agent, 80):
        seen, future = step.next_observation.state.item(), agent.target[0] - torch.eye(4)[step.observation.state[0]]
        forecasts.insert(0, future / future.sum() if future.sum() > 0 else torch.full((4,), 0.25))
        surprise.append(agent.scores.expected[0, 0, seen].item())
        for own, forecast in zip(pseudo, forecasts, strict=False):
            own.append(forecast[seen])
        forecasts *= not step.terminated
    names = ["surprise/memory", *(f"pseudo_surprise/{ahead}_ahead" for ahead in (1, 2, 3))]
    for name, chances in zip(names, [surprise, *pseudo], strict=True):
        total, count = agent.tallies()[name]
        assert (total.item(), count.item()) == pytest.approx(
            (-np.log(np.maximum(chances, 1e-7)).sum(), len(chances)), rel=1e-3
        )


def test_a_test_phase_moves_beliefs_and_teaches_nothing():
    env, agent, _ = trained(
        configure("dhtm", RING, [{"steps": 30}, {"steps": 30, "learn": False}], {"segments": 99}), 30
    )
    taught = [agent.head.weights, agent.planner.rewards, agent.memory.segments.factor, agent.memory.segments.used]
    before = [tensor.clone() for tensor in taught]
    for step in transitions(env, agent, 30):
        assert torch.equal(agent.memory.column[:, 0], step.next_observation.state)
    assert_same(taught, before, 0)


@pytest.mark.parametrize(
    ("env", "given", "expected"),
    [
        ("four-rooms", {}, (16, 64, 64, 0.004)),
        ("four-rooms", {"embedding": 150, "rate": 6e-4}, (16, 150, 64, 6e-4)),
        ("four-rooms", {"hidden_variables": 80}, (80, 150, 256, 6e-4)),
        ("pinball", {}, (80, 150, 256, 6e-4)),
    ],
)
def test_the_lstms_defaults_follow_the_world_and_a_stored_config_keeps_them(env, given, expected):
    config = configure("lstm", env, settings=given)
    for model in (config.model, resolve(gather([config.table()])).model):
        assert (model.hidden_variables, model.embedding, model.mlp_units, model.rate) == expected


def test_a_stored_cscg_config_keeps_its_dense_graphs_and_imagines_no_hold():
    table = configure("cscg", "pinball").table()
    model = resolve(gather([table])).model
    assert (model.sparse, model.hold, configure("dhtm", "pinball").model.hold) == (True, 3, 1)
    del table["model"]["sparse"], table["model"]["hold"]
    model = resolve(gather([table | {"format": 1}])).model
    assert (model.sparse, model.hold) == (False, 1)
