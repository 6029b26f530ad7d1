"""Chances, drift, rewards that are used up, cues and criteria, each against its own closed form."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchsr
from torchsr.core.errors import UserError
from torchsr.core.schedule import CORRECT

LEFT, RIGHT = [0, 0, 0, 3, 3], [0, 0, 0, 1, 1]  # in the T-maze
CUES = [{"name": "light", "rewards": {"left": 1, "right": 0}, "weight": 3}, {"name": "dark", "rewards": {"left": 0}}]


def take(env, *actions):
    """Return the last step."""
    for action in actions:
        step, _ = env.step(torch.as_tensor(action).expand(len(env.schedule.time)))
    return step


def near(found, chance):
    return stats.binomtest(int(found.sum()), found.numel(), chance).pvalue > 1e-4


def test_a_place_pays_with_its_chance_anew_in_each_trial():
    env = torchsr.make_env("t-maze", 4000, protocol=[{"rewards": {"left": 2}, "chances": {"left": 0.8, "right": 0.2}}])
    first, second, right = (take(env, *route).reward for route in (LEFT, LEFT, RIGHT))
    assert set(first.tolist()) == {0, 2}
    assert near(first > 0, 0.8) and near(right > 0, 0.2) and near((first > 0) & (second > 0), 0.64)


def test_a_chance_leaves_the_cost_of_a_step_alone_and_holds_when_goals_pay_on_exit():
    protocol = [{"chances": {"left": 0.5}}]
    env = torchsr.make_env("t-maze", 2000, step_reward=-0.25, protocol=protocol)
    assert set(take(env, *LEFT).reward.tolist()) == {-0.25, 0.75}
    env = torchsr.make_env("t-maze", 2000, goals_pay="exit", protocol=protocol)
    assert not take(env, *LEFT).reward.any()
    assert near(take(env, 0).reward > 0, 0.5)


def test_chances_sweep_and_hold_until_they_are_changed():
    protocol = [{"chances": {"A": [0.0, 1.0]}, "episodes": 1}, {"episodes": 1}, {"chances": {"A": 1.0}}]
    env = torchsr.make_env("bandit", 2, protocol=protocol)
    assert [take(env, 0).reward.tolist() for _ in range(3)] == [[0, 1], [0, 1], [1, 1]]


def levels(env, trials):
    """Read the drifting amounts off the rewards of arm A."""
    return torch.stack([take(env, 0).reward for _ in range(trials)], 1).numpy()


def test_drift_takes_gaussian_steps_from_the_given_amount():
    drift = {"of": "rewards", "step": 0.5, "low": -100, "high": 100, "start": "given"}
    env = torchsr.make_env("bandit", 2000, arms=[1, 1], protocol=[{"rewards": {"A": 3}, "drift": drift}])
    walk = levels(env, 17)
    assert (walk[:, 0] == 3).all()
    assert stats.kstest(np.diff(walk).ravel() / 0.5, "norm").pvalue > 1e-3
    assert stats.kstest((walk[:, 16] - 3) / 2, "norm").pvalue > 1e-3


def test_a_reflected_walk_stays_uniform_between_its_bounds():
    drift = {"of": "rewards", "step": 0.3, "low": 2, "high": 3}
    walk = levels(torchsr.make_env("bandit", 3000, arms=[1, 1], protocol=[{"drift": drift}]), 30)
    assert walk.min() > 2 and walk.max() < 3
    assert all(stats.kstest(walk[:, trial] - 2, "uniform").pvalue > 1e-3 for trial in (0, 29))


def test_a_walk_goes_on_through_phases_until_it_is_stopped():
    drift = {"of": "rewards", "step": 0.001, "low": 2, "high": 3}
    protocol = [{"drift": drift, "episodes": 2}, {"episodes": 2}, {"drift": {"at": []}}]
    walk = levels(torchsr.make_env("bandit", 50, arms=[1, 1], protocol=protocol), 5)
    assert 0 < abs(np.diff(walk[:, :4])).max() < 0.01 and (walk[:, 4] == 1).all()


def test_an_agent_meets_the_same_drift_and_cues_however_long_its_trials_take():
    protocol = [{"cues": [{"name": "a"}, {"name": "b"}], "drift": {"of": "rewards"}}]
    quick, slow = (torchsr.make_env("t-maze", agents, protocol=protocol) for agents in (32, 64))
    for _ in range(5):
        assert torch.equal(quick.observe().state, slow.observe().state[:32])
        assert torch.equal(take(quick, *LEFT).reward, take(slow, 2, 2, *LEFT).reward[:32])


def test_a_reward_on_the_way_pays_on_each_entry_unless_it_is_used_up():
    for used_up, expected in (([], [1, 0, 1, 0, 1, 1]), ([0, 1], [1, 0, 0, 0, 1, 1])):
        env = torchsr.make_env("linear-track", 1, length=4, protocol=[{"rewards": {"0,1": 1}, "used_up": used_up}])
        assert [float(take(env, action).reward) for action in (1, 3, 1, 1, 1, 1)] == expected


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("baited", [None, [2, 3, 7]])
def test_a_radial_trial_pays_each_bait_once_and_ends_with_the_last(backend, baited):
    env = torchsr.make_env("radial-maze", 200, baited=baited, max_steps=40)
    steps = torchsr.rollout(env, torchsr.make_agent("random", env), 300, backend=backend)
    baits, endings = set(baited or range(1, 9)), []
    for seen, rewards, ends, cuts in zip(
        *(part.tolist() for part in (steps.next_observation, steps.reward, steps.terminated, steps.truncated)),
        strict=True,
    ):
        left = set(baits)
        for arm, reward, terminated, truncated in zip(seen, rewards, ends, cuts, strict=True):
            assert reward == (arm in left)
            left.discard(arm)
            assert terminated == (not left)
            if terminated or truncated:
                left = set(baits)
                endings.append(terminated)
    assert 0 < np.mean(endings) < 1


@pytest.mark.parametrize("arms", range(2, 33))
def test_each_radial_arm_is_drawn_in_a_cell_of_its_own(arms):
    plan = torchsr.make_env("radial-maze", arms=arms).floor_plan()
    assert sorted(plan.states[plan.states >= 0].tolist()) == list(range(arms + 1))


def test_a_cue_is_drawn_by_weight_shown_at_the_start_and_decides_the_reward():
    env = torchsr.make_env("t-maze", 4000, protocol=[{"cues": CUES}])
    numbers = env.state_numbers()
    start = numbers[env.observe().state]
    light = start == 17 + 20  # cell 17 of 20, under the first cue
    assert set(start.tolist()) == {37, 57} and near(light, 0.75) and env.spaces.aliased
    assert (numbers[take(env, 0).next_observation.state] == 12).all()
    assert torch.equal(take(env, *LEFT[1:]).reward > 0, light)
    assert torch.equal(env.schedule.verdict & CORRECT > 0, light)
    assert near(light & (numbers[env.observe().state] == 37), 0.75**2)


def test_a_cue_that_is_shown_everywhere_needs_no_memory_and_a_nameless_one_is_not_shown():
    env = torchsr.make_env("t-maze", 100, protocol=[{"cues": CUES, "cue_at": "everywhere"}])
    assert set(env.state_numbers()[take(env, 0).next_observation.state].tolist()) == {32, 52}
    assert not env.spaces.aliased
    env = torchsr.make_env("t-maze", 2000, protocol=[{"cues": [{"walls": "junction"}, {}], "max_steps": 9}])
    assert env.spaces.states == 8 and env.observe().ahead is None and near(take(env, *LEFT).terminated, 0.5)


def test_cues_work_on_coloured_floors_and_in_a_maze_for_each_agent():
    protocol = [{"cues": [{"name": "a"}, {"name": "b", "rewards": {"G": -1}}], "chances": {"G": 0.5}}]
    env = torchsr.make_env("aliased-room", 64, per_agent=True, colours=1, protocol=protocol)
    assert set(env.observe().state.tolist()) == {12, 24}
    env = torchsr.make_env("random-maze", 64, per_agent=True, height=3, width=3, protocol=protocol)
    steps = torchsr.rollout(env, torchsr.make_agent("random", env), 300, backend="torch")
    assert set(steps.reward.unique().tolist()) == {-1, 0, 1}


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_a_phase_ends_when_8_of_its_last_10_choices_were_of_the_better_arm(backend):
    protocol = [{"criterion": {"correct": 8, "of": 10}}, {"rewards": {"A": 5, "B": 5}, "chances": {"A": 1, "B": 1}}]
    env = torchsr.make_env("bandit", 100, arms=[0.3, 0.6], protocol=protocol)
    steps = torchsr.rollout(env, torchsr.make_agent("random", env), 400, backend=backend)
    for actions, rewards in zip(steps.action.numpy(), steps.reward.numpy(), strict=True):
        met = np.flatnonzero(np.convolve(actions, np.ones(10), "valid") >= 8)
        assert (rewards < 5).sum() == (met[0] + 10 if len(met) else 400)


def test_under_drift_the_correct_goal_is_the_one_that_is_best_in_that_trial():
    protocol = [{"drift": {"of": "rewards", "step": 0.2}}]
    a, b = (torchsr.make_env("bandit", 200, arms=[1, 1], protocol=protocol) for _ in range(2))
    for _ in range(10):
        better = take(a, 0).reward > take(b, 1).reward
        assert torch.equal(a.schedule.verdict & CORRECT > 0, better)
        assert torch.equal(b.schedule.verdict & CORRECT > 0, ~better)


def test_two_step_has_common_and_rare_transitions():
    env = torchsr.make_env("two-step", 4000)
    assert near(take(env, 1).next_observation.state == 2, 0.7) and near(take(env, 0).reward > 0, 0.5)


def test_a_track_that_is_run_both_ways_takes_its_directions_in_turn():
    env = torchsr.make_env("linear-track", 3, length=3, both_ways=True, protocol=[{"episodes": 4}])
    assert all(take(env, way, way).terminated.all() for way in (1, 3, 1, 3))


def test_a_phase_can_rewire_a_graph():
    chances = [[[0, 0.25, 0.75], [0, 1, 0]], *[[[0] * 3] * 2] * 2]
    protocol = [{"episodes": 1}, {"next_state": [[2, 1], [-1, -1], [-1, -1]], "episodes": 1}, {"transitions": chances}]
    env = torchsr.make_env("bandit", 2000, protocol=protocol)
    first, second, third = (take(env, 0).next_observation.state for _ in range(3))
    assert (first == 1).all() and (second == 2).all() and near(third == 2, 0.75)


@pytest.mark.parametrize(
    ("env", "phase", "message"),
    [
        ("t-maze", {"chances": {"junction": 0.5}}, r"\[0, 2\] is given a chance to pay, but its reward is 0"),
        ("t-maze", {"chances": {"left": 80}}, "protocol.0.chances.left = 80"),
        ("t-maze", {"chances": {"lefft": 0.5}}, "no place named 'lefft'.*left"),
        ("t-maze", {"used_up": [1, 0]}, r"used_up names \[1, 0\], which is a wall"),
        ("t-maze", {"ends_when_used_up": True}, "ends_when_used_up needs used_up"),
        ("t-maze", {"cue_at": "S"}, "cue_at needs cues"),
        ("t-maze", {"cues": [{"name": "a"}], "cue_at": [1, 0]}, "would be shown at .* wall"),
        ("t-maze", {"cues": [{"weight": 0}]}, "every cue has weight = 0"),
        ("t-maze", {"cues": [{"reward": {}}]}, "unknown key 'protocol.0.cues.0.reward'"),
        ("t-maze", {"cues": [{"walls": "junction"}], "episodes": 3}, "no goal can be reached"),
        ("t-maze", {"drift": {"high": 5}}, "chances cannot drift from 0 to 5"),
        ("t-maze", {"drift": {"low": 0.7, "high": 0.3}}, "no room"),
        ("t-maze", {"drift": {"high": 0.5, "start": "given"}}, "would begin at 1, outside"),
        ("two-step", {"chances": {"A": 0.5}}, "would have no effect at state 3, where they drift"),
        ("radial-maze", {"drift": {}}, "drift needs at"),
        ("bandit", {"next_state": [[1], [0]]}, "the new table has 2 states and 1 actions"),
    ],
)
def test_what_cannot_be_meant_is_refused(env, phase, message):
    with pytest.raises(UserError, match=message):
        torchsr.make_env(env, protocol=[phase])
