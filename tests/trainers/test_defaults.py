"""With their defaults, the models learn, and no table is too small for its world."""

import numpy as np
import pytest
import torch

import torchsr
from torchsr.benchmarks.pairs import most_gained

# Three steps along a stem that looks the same whichever arm is due. An arm pays if it was not the last one taken.
ALTERNATION = {
    "next_state": [
        *[[1, -1], [2, -1], [6, 12], [4, -1], [5, -1], [8, 10]],
        *[[7, -1], [3, -1], [9, -1], [3, -1], [11, -1], [0, -1], [13, -1], [0, -1]],
    ],
    "observations": [0, 1, 2, 0, 1, 2, 3, 4, 3, 5, 6, 7, 6, 8],
    "start": [0],
    "goals": [],
    "rewards": {"7": 1, "11": 1},
}


def late_rewards(model, env, steps, **settings):
    """Return each agent's reward per 1,000 steps in the last tenth."""
    agent = torchsr.make_agent(model, env, **settings)
    torchsr.rollout(env, agent, steps * 9 // 10, record=False)
    return 1000 * torchsr.rollout(env, agent, steps // 10).reward.mean(1).numpy()


def test_sr_td_learns_a_maze_with_a_long_horizon():
    own = late_rewards("sr-td", torchsr.make_env("four-rooms", 64), 40_000, gamma=0.99)
    assert own.mean() > 10 * late_rewards("random", torchsr.make_env("four-rooms", 64), 40_000).mean()


def test_context_sr_prefers_the_better_of_two_lean_arms():
    env = torchsr.make_env("bandit", 64, arms=[0.4, 0.1])
    agent = torchsr.make_agent("context-sr", env)
    assert (torchsr.rollout(env, agent, 1000).action[:, 500:] == 0).float().mean() > 0.88


@pytest.mark.parametrize("model", ["dyna-q", "value-iteration", "sr-dyna", "dhtm", "cscg", "active-inference"])
def test_models_that_replay_or_plan_reverse(model, home, undrawn):
    metrics = torchsr.train("reversal-80-20", model=model, agents=32, backend="torch", out="run").results["metrics"]
    assert metrics["phase_1/correct"] > 0.6


@pytest.mark.promise
def test_cscg_learns_to_alternate():
    assert late_rewards("cscg", torchsr.make_env("graph", 8, **ALTERNATION), 3000).mean() > 170  # of 200 at best


@pytest.mark.promise
def test_no_ddc_belief_is_worse_than_the_observations_in_much_noise():
    env = torchsr.make_env("noisy-box", 8, noise=0.3)
    agent = torchsr.make_agent("ddc", env)
    torchsr.rollout(env, agent, 30_000, record=False)
    tallies = agent.tallies()
    belief, raw = (total / count for total, count in (tallies["tracking/error"], tallies["tracking/raw_error"]))
    assert (belief < raw).all()


def test_value_iteration_keeps_every_outcome_of_a_move():
    outcomes = 20
    transitions = np.zeros((outcomes + 1, 1, outcomes + 1))
    transitions[0, 0, 1:] = 1 / outcomes
    rewards = {str(state): float(state) for state in range(1, outcomes + 1)}
    env = torchsr.make_env("graph", 64, transitions=transitions, goals=list(range(1, outcomes + 1)), rewards=rewards)
    agent = torchsr.make_agent("value-iteration", env)
    torchsr.rollout(env, agent, 400, record=False, backend="torch")
    assert ((agent.outcomes.weight[:, 0] > 0).sum(1) == outcomes).all()
    assert agent.values()[:, 0].mean() == pytest.approx(10.5, abs=0.2)


def test_a_binned_box_has_room_for_what_follows_its_moves():
    env = torchsr.make_env("noisy-box", 16, binned=True)
    steps = torchsr.rollout(env, torchsr.make_agent("random", env), 1500, backend="torch")
    moves = torch.stack([steps.observation * env.spaces.actions + steps.action, steps.next_observation], 2)
    assert 12 < moves.flatten(0, 1).unique(dim=0)[:, 0].bincount().max() <= env.spaces.outcomes


def test_a_rollout_says_once_that_a_table_of_the_users_size_is_full(capsys):
    env = torchsr.make_env("noisy-box", 2, binned=True)
    agent = torchsr.make_agent("value-iteration", env, slots=2)
    for _ in range(2):
        torchsr.rollout(env, agent, 300, backend="torch")
    assert capsys.readouterr().err.count("Raise model.slots") == 1


def test_a_clone_graph_grows_with_its_data_and_loads_again():
    data = torch.randint(50, (4000,), generator=torch.Generator().manual_seed(0))
    keys = {"symbols": 50, "clones": 2, "iterations": 3}
    grown, dense = (torchsr.make_memory("cscg", sparse=sparse, **keys) for sparse in (True, False))
    grown.fit(data, epochs=1)
    dense.fit(data, epochs=1)
    assert grown.graphs.firsts.max() > 1500
    torch.testing.assert_close(grown(data[:300]), dense(data[:300]), atol=1e-4, rtol=1e-3)
    fresh = torchsr.make_memory("cscg", **keys)
    fresh.load_state_dict(grown.state_dict())
    torch.testing.assert_close(fresh(data[:300]), grown(data[:300]))


def test_the_benchmark_of_pairs_tells_a_clear_loss_from_noise():
    chance = np.random.default_rng(0).normal(100, 10, 256)
    assert most_gained(chance[:64] - 30, chance) < -20
    assert most_gained(np.random.default_rng(1).normal(95, 30, 8), chance) > 0


def test_a_filter_of_contexts_asks_for_more_room_unless_it_was_given_its_limit():
    noise = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
    rows = 100 * torch.cartesian_prod(torch.arange(5.0), torch.arange(4.0)).repeat_interleave(10, 0) + 0.1 * noise
    keys = {"variables": 2, "particles": 20, "kappa": 1e-7, "extra_nu": 5.0}
    with pytest.raises(torchsr.UserError, match="contexts=64"):
        torchsr.make_memory("contexts", **keys).fit(rows)
    roomy = torchsr.make_memory("contexts", contexts=64, **keys)
    roomy.fit(rows)
    assert (roomy.sums[0, :, :, 0] > 0).sum(1).median() == 20


@pytest.mark.parametrize(("left", "right", "phase"), [(0.8, 0.2, 1), (0.4, 0.1, 0)])
def test_context_sr_reverses_in_a_maze_and_tells_lean_goals_apart(left, right, phase, home, undrawn):
    chances = [{"left": left, "right": right}, {"left": right, "right": left}]
    config = {"env": "t-maze", "protocol": [{"chances": own, "episodes": 100} for own in chances]}
    metrics = torchsr.train(config, model="context-sr", agents=256, out="run").results["metrics"]
    assert metrics[f"phase_{phase}/correct"] > 0.6
