"""Gymnasium's environments as ours, against the originals; and ours as Gymnasium's."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode

from tests.helpers import ROOM, configure, transitions
from torchsr import (
    UserError,
    conformance,
    gym,  # noqa: F401 (it registers our worlds)
)
from torchsr.benchmarks.gym import exact_return, greedy_shares, latest
from torchsr.benchmarks.harness import Machine
from torchsr.envs.gym.compiled import GymWorld
from torchsr.envs.gym.compiler import view_of
from torchsr.envs.gym.live import LiveWorld
from torchsr.trainers.config import registry

LAKE = "FrozenLake-v1"


def world(name, agents=1, **env):
    return configure("random", {"name": f"gym:{name}", **env}).build(0, agents)


@pytest.mark.parametrize(
    ("name", "agents", "compiled"), [(LAKE, 3000, True), (LAKE, 200, False), (latest("Taxi"), 500, True)]
)
def test_a_random_agent_earns_what_gymnasiums_table_says(name, agents, compiled):
    env, agent = world(name, agents, compile=compiled)
    returns, going = torch.zeros(agents), torch.ones(agents, dtype=torch.bool)
    for step in transitions(env, agent, 200):
        returns, going = returns + step.reward * going, going & ~step.terminated & ~step.truncated
        if not going.any():
            break
    expected = exact_return(name, np.full((env.spaces.states, env.spaces.actions), 1 / env.spaces.actions))
    assert type(env) is (GymWorld if compiled else LiveWorld) and not going.any()
    assert abs(returns.mean() - expected) < 4 * max(returns.std(), 0.1) / agents**0.5


@pytest.mark.parametrize("name", ["Empty-5x5", "Empty-Random-6x6", "FourRooms", "DistShift1"])
def test_a_compiled_minigrid_is_the_original(name):
    env = world(f"MiniGrid-{name}-v0", layout=0)[0]
    original, rng, views, ends = gymnasium.make(f"MiniGrid-{name}-v0").unwrapped, np.random.default_rng(1), set(), []
    while len(ends) < 4:
        original.reset(seed=0)
        cell, original.agent_dir = divmod(int(env.cells[env.place]), 4)
        original.agent_pos, over = (cell % original.width, cell // original.width), False
        while not over:
            action = rng.choice(7, p=[0.15, 0.15, 0.5, 0.05, 0.05, 0.05, 0.05])
            (seen, reward, terminated, truncated, _), step = original.step(action), env.step(torch.tensor([action]))[0]
            assert (float(step.reward), step.terminated, step.truncated) == (
                pytest.approx(reward),
                terminated,
                truncated and not terminated,
            )
            views.add((view_of(seen), int(step.next_observation.state)))
            over = terminated or truncated
        ends.append(reward)
    assert len(views) == len(dict(views)) == len({number for _, number in views})
    assert not name.startswith("Empty") or 0 < max(ends) < 1


class Doubled(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


class Impatient(gymnasium.Wrapper):
    def step(self, action):
        *outcome, _, info = super().step(action)
        return *outcome, action == 0, info


@pytest.mark.parametrize(
    ("name", "env", "reason"),
    [
        (latest("CliffWalking"), {"wrappers": [f"{__name__}:Doubled"]}, "the wrapper Doubled"),
        (latest("Taxi"), {"kwargs": {"fickle_passenger": True}}, "whims"),
        ("MiniGrid-DoorKey-5x5-v0", {"revision": 2}, "things that move"),
        ("MiniGrid-MemoryS7-v0", {"observe": "state", "revision": 2}, "rules of its own"),
        ("MiniGrid-LavaGapS5-v0", {"revision": 2}, "layout or its start changes"),
        ("MiniGrid-DoorKey-5x5-v0", {"kwargs": {"agent_view_size": 11}}, "view is wider"),
        ("MiniGrid-LavaGapS5-v0", {"wrappers": ["minigrid.wrappers:PositionBonus"]}, "the wrapper PositionBonus"),
        ("MiniGrid-Unlock-v0", {}, "rules of its own"),
        ("Blackjack-v1", {}, "no transition table"),
        ("CartPole-v1", {"states": 4}, "no transition table"),
    ],
)
def test_what_cannot_be_compiled_runs_as_the_original_and_says_so(name, env, reason):
    live, agent = world(name, 2, **env)
    steps = list(transitions(live, agent, 30))
    seen = torch.stack([step.next_observation.state for step in steps])
    assert reason in live.remark and len(seen.unique()) > 2 and seen.max() < live.spaces.states
    assert "Doubled" not in str(env) or {float(step.reward[0]) for step in steps} <= {-2, -200}
    assert (live.overflow.sum() > 0) == ("states" in env)


@pytest.mark.parametrize("wrappers", [[], ["gymnasium.wrappers:Autoreset"], [f"{__name__}:Impatient"]])
def test_no_false_transition_is_shown(wrappers):
    env, agent = world(LAKE, 4, compile=False, wrappers=wrappers, kwargs={"max_episode_steps": 5})
    table, steps = gymnasium.make(LAKE).unwrapped.P, list(transitions(env, agent, 60))
    for step, k in ((step, k) for step in steps for k in range(4)):
        outcomes = [outcome[1:] for outcome in table[int(step.observation.state[k])][int(step.action[k])]]
        assert (step.next_observation.state[k], step.reward[k], step.terminated[k]) in outcomes
        assert "Impatient" not in str(wrappers) or step.action[k] > 0 or step.terminated[k] or step.truncated[k]
    assert any(step.truncated.any() for step in steps) and any(step.terminated.any() for step in steps)


@pytest.mark.parametrize("compiled", [True, False])
def test_truncation_bootstraps_and_termination_does_not(compiled):
    env = {
        "name": f"gym:{LAKE}",
        "compile": compiled,
        "kwargs": {"desc": ["HSF"], "is_slippery": False, "max_episode_steps": 1},
    }
    env, agent = configure(
        "q-learning", env, [{"explore": True}], {"rate": 1.0, "gamma": 0.5, "initial_value": 1.0}
    ).build(0, 1)
    list(transitions(env, agent, 40))
    assert agent.pair_values()[0, 1, [0, 2]].tolist() == [0, 0.5]


def test_an_original_keeps_the_rules_and_is_resumed_within_an_episode():
    conformance.check("q-learning", "gym:CartPole-v1", set={"env.states": 200})


@pytest.mark.parametrize(
    ("env", "message"),
    [
        ("gym:FrozenLak-v1", "Did you mean.*FrozenLake"),
        ("gym:Pendulum-v1", "discrete"),
        ({"name": f"gym:{LAKE}", "kwargs": {"slippy": True}}, "env.kwargs.*slippy"),
    ],
)
def test_mistakes_are_named(env, message):
    with pytest.raises(UserError, match=message):
        configure("random", env)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dyna-q", "sr-dyna"])
@pytest.mark.parametrize(("name", "agents"), [("FrozenLake", 32), ("CliffWalking", 8), ("Taxi", 2)])
def test_the_defaults_come_near_the_optimum(model, name, agents):
    assert greedy_shares(Machine(), latest(name), model, agents, {}).mean() > 0.9


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", registry.ENVS)
def test_our_worlds_pass_check_env(name):
    check_env(gymnasium.make(f"torchsr/{name}-v0").unwrapped, skip_render_check=True)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_interface_is_that_of_gymnasiums_own_over_single_worlds(mode):
    ours = gymnasium.make_vec("torchsr/maze-v0", 3, maze=ROOM, max_steps=12, autoreset_mode=mode)
    theirs = gymnasium.make_vec("torchsr/maze-v0", 3, "sync", {"autoreset_mode": mode}, maze=ROOM, max_steps=12)
    assert type(ours).__name__ == "Worlds" and (ours.reset(seed=0)[0] == theirs.reset(seed=0)[0]).all()
    paid = 0
    for actions in np.random.default_rng(0).choice(4, (60, 3), p=[0.1, 0.4, 0.4, 0.1]):
        (*one, info), (*other, their_info) = ours.step(actions), theirs.step(actions)
        assert np.array_equal(one, other) and np.array_equal(info.get("final_obs"), their_info.get("final_obs"))
        paid += one[1].sum()
        if mode == AutoresetMode.DISABLED and (ended := one[2] | one[3]).any():
            assert np.array_equal(*(envs.reset(options={"reset_mask": ended})[0] for envs in (ours, theirs)))
    assert paid > 0 and ours.single_observation_space.n == 12
