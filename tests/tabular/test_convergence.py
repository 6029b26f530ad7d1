"""What the models converge to, against closed forms."""

import pytest
import torch

import torchsr
from tests.helpers import ROOM, SLIPPERY, advance, assert_same, configure, dense, optimal_q, trained
from torchsr.benchmarks.defaults import detours
from torchsr.benchmarks.harness import Machine
from torchsr.trainers.config import registry

GOAL, START = 9, 0
LEARNERS = [name for name, home in registry.MODELS.items() if ".tabular." in home and name != "random"]
EXPLORE = [{"explore": True}]


def random_walk_sr(env, gamma):
    on, ending, _ = dense(env)
    ending[GOAL] = 0  # the visit to the goal counts, and nothing follows it
    return torchsr.successor_matrix(on + ending, torch.full((10, 4), 0.25), gamma).float()


def test_the_analytic_sr_is_the_sum_of_discounted_powers():
    generator = torch.Generator().manual_seed(0)
    transitions = torch.rand(3, 3, 3, 3, generator=generator).softmax(3)  # agents = states = actions
    policy, gamma = torch.rand(3, 3, 3, generator=generator).softmax(2), torch.tensor([0.0, 0.5, 0.9])
    for k, found in enumerate(torchsr.successor_matrix(transitions, policy, gamma)):
        step = gamma[k] * (policy[k, :, :, None] * transitions[k]).sum(1)
        assert_same(found, sum(step.matrix_power(n) for n in range(300)))
    with pytest.raises(torchsr.UserError, match="gamma = 1"):
        torchsr.successor_matrix(transitions, policy, 1)
    with pytest.raises(torchsr.UserError, match="shapes"):
        torchsr.successor_matrix(transitions[..., :2], policy, 0.5)


@pytest.mark.parametrize(
    "env", [{"maze": ROOM}, SLIPPERY, {"maze": ROOM, "max_steps": 6}], ids=["plain", "slippery", "truncated"]
)
def test_sr_td_converges_to_the_analytic_sr(env):
    world, agent, _ = trained(configure("sr-td", env, EXPLORE, {"sr_rate": 0.002, "gamma": 0.8}), 1_500_000, "fused", 8)
    assert (agent.successors().mean(0) - random_walk_sr(world, 0.8)).abs().max() < 0.05


@pytest.mark.parametrize("rule", ["td", "reward"])
def test_sr_td_values_converge_to_those_of_its_policy(rule):
    settings = {"sr_rate": 0.003, "weight_rate": 0.003, "weight_rule": rule}
    world, agent, _ = trained(configure("sr-td", None, EXPLORE, settings), 300_000, "fused", 32)
    assert (agent.values().mean(0) - random_walk_sr(world, 0.95)[:, GOAL]).abs().max() < 0.02


@pytest.mark.parametrize("gamma", [0.95, 0.999])
def test_sr_mb_does_not_drift_from_the_inverse(gamma):
    _, agent, _ = trained(configure("sr-mb", settings={"gamma": gamma}), 1_000_000, "fused")
    one_step = torch.zeros(4, 10, 10).scatter_add(2, agent.targets.long(), agent.chances).double()
    assert_same(agent.successors().double(), torch.linalg.inv(torch.eye(10) - gamma * one_step))


@pytest.mark.parametrize("model", ["q-learning", "dyna-q", "value-iteration"])
@pytest.mark.parametrize("max_steps", [None, 6])
def test_q_converges_to_value_iterations(model, max_steps):
    """Cutting episodes short changes nothing, because they bootstrap from their true last state."""
    env = {"maze": ROOM, "step_reward": -0.03, "max_steps": max_steps}
    world, agent, _ = trained(configure(model, env, EXPLORE), 400_000, "fused")
    assert_same(agent.pair_values()[:, :GOAL], optimal_q(world, 0.95)[:GOAL].float().expand(4, -1, -1))


@pytest.mark.parametrize("model", ["dyna-q", "value-iteration"])
@pytest.mark.slow
def test_in_a_slippery_maze_outcomes_count_by_their_frequency(model):
    world, agent, _ = trained(configure(model, SLIPPERY, EXPLORE), 30_000, "fused", 32)
    assert (agent.pair_values().mean(0) - optimal_q(world, 0.95))[:GOAL].abs().max() < 0.02


def test_replay_takes_sr_dyna_from_its_own_policy_to_the_optimal_one():
    """With one way walled off, since on a tie between two ways the paper's replay follows the random walk."""
    protocol = [{"explore": True, "steps": 20_000, "walls": [0, 3]}, {"rest": True, "steps": 5000}]
    world, agent, _ = trained(configure("sr-dyna", None, protocol, {"weight_rule": "reward"}), 25_000, "fused")
    visited = [0, 1, 2, 3, 5, 6, 7]  # the wall is no state, and 4 lies behind it
    assert_same(agent.pair_values()[:, visited], optimal_q(world, 0.95)[visited].float().expand(4, -1, -1))


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("model", ["sr-td", "sr-mb", "sr-dyna"])
def test_nobody_learns_a_move_from_goal_to_start(model, backend):
    """The corridor is one way, so the start is in nobody's future unless the reset leaks."""
    env = {"name": "graph", "next_state": [[1] * 4, [2] * 4, [3] * 4, [-1] * 4], "goals": [3], "max_steps": [2, 9]}
    _, agent, episodes = trained(configure(model, env), 90, backend)
    assert {episode[1:3] for own in episodes for episode in own} == {(2, 0.0), (3, 1.0)}
    successors = agent.successors()
    assert not successors[:, 1:, START].any() and successors[:, START, 1].min() > 0.5


@pytest.mark.parametrize("model", ["sr-td", "sr-mb"])
def test_a_state_that_becomes_a_goal_loses_its_future(model):
    protocol = [{"explore": True, "steps": 500}, {"explore": True, "goals": [[0, 2]]}]
    _, agent, _ = trained(configure(model, None, protocol), 1000, "fused")
    assert_same(agent.successors()[:, 2], torch.eye(10)[2].expand(4, -1))


@pytest.mark.parametrize("model", LEARNERS)
def test_a_penalty_on_one_way_makes_the_agent_take_the_other(model):
    protocol = [{"explore": True, "steps": 3000, "rewards": {"0,2": -1}}, {"steps": 5000}]
    _, _, episodes = trained(configure(model, None, protocol), 8000, "fused", 20)
    assert torch.tensor([episode[2] for own in episodes for episode in own[-100:]]).mean() > 0.9


@pytest.mark.parametrize("model", LEARNERS)
@pytest.mark.parametrize(("env", "settings"), [(SLIPPERY, {}), (None, {"policy": "softmax"})], ids=["slips", "softmax"])
@pytest.mark.slow
def test_learners_solve_a_maze_with(model, env, settings):
    _, _, episodes = trained(configure(model, env, None, settings), 8000, "fused", 20)
    assert torch.tensor([float(episode[1]) for own in episodes for episode in own[-50:]]).mean() < 10


@pytest.mark.parametrize("model", LEARNERS)
@pytest.mark.slow
def test_the_defaults_solve_a_ten_by_ten_maze(model):
    ratios = detours(Machine(), model, {"name": "latent-maze", "goals_pay": "entry"}, 100)
    assert (ratios <= 2).mean() >= 0.99 and ratios.min() >= 1


@pytest.mark.parametrize("model", ["sr-td", "sr-mb", "sr-dyna"])
def test_extreme_settings_stay_finite(model):
    rate = "policy_rate" if model == "sr-mb" else "sr_rate"
    settings = {
        "gamma": [0, 0.5, 0.999 if model == "sr-mb" else 0.999999999],
        "weight_rate": [0, 0.9, 1],
        rate: [0, 0.1, 1],
        "epsilon": [0, 0.3, 1],
    }
    env, agent = configure(model, None, [{"rewards": {"G": 1e9, "0,1": -1e9}}], settings, agents=81).build(0, 81)
    for steps, backend in ((20_000, "fused"), (30, "torch")):
        advance(env, agent, steps, backend)
        assert all(tensor.isfinite().all() for tensor in agent.state_dict().values())
