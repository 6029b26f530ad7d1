"""A protocol means what it says."""

import numpy as np
import pytest
import torch

import torchsr
from tests.helpers import ROOM, configure
from torchsr.core.errors import UserError
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

CRITERION = {"correct": 8, "of": 10}
REVERSAL = [
    {"rewards": {"right": 0}, "criterion": CRITERION, "episodes": 40},
    {"rewards": {"left": 0, "right": 1}, "criterion": CRITERION, "episodes": 40},
]
LEVERS = {"next_state": [[1, 2], [-1, -1], [-1, -1]], "goals": [1, 2], "rewards": {"1": 1, "2": 0}}
DOOR_KEY = "gym:MiniGrid-DoorKey-5x5-v0"


def episodes_of(model, world, protocol, steps, agents=16, backend="auto", settings=None, **keys):
    env = torchsr.make_env(world, agents, protocol=protocol, **keys)
    agent = torchsr.make_agent(model, env, **(settings or {}))
    return torchsr.rollout(env, agent, steps, record=False, backend=backend).episodes


@pytest.mark.parametrize("last", [{"chances": {"right": 0.5}}, {"cues": [{"weight": 1}, {"walls": "left"}]}])
@pytest.mark.parametrize("model", ["q-learning", "dyna-q", "value-iteration", "sr-td", "sr-mb", "context-sr"])
def test_a_later_phase_changes_nothing_before_it(model, last):
    plain, other = (
        episodes_of(model, "t-maze", [*REVERSAL, {"episodes": 1} | extra], 250, agents=8, backend="torch")
        for extra in ({}, last)
    )
    assert (plain["phase"] == 1).sum() > 10
    np.testing.assert_array_equal(plain[plain["phase"] < 2], other[other["phase"] < 2])


@pytest.mark.parametrize(
    ("model", "settings", "paid"),
    [("sr-td", {}, 0.05), ("sr-mb", {}, 0.05), ("lookahead", {}, 0.05), ("sr-mb", {"one_step": "given"}, 0.95)],
)
def test_in_a_graph_an_agent_is_not_told_of_a_swap_that_it_has_not_met(model, settings, paid):
    swap = {"next_state": [[2, 1], [-1, -1], [-1, -1]], "learn": False, "episodes": 1}
    episodes = episodes_of(model, "graph", [{"episodes": 150}, swap], 151, 400, "torch", settings, **LEVERS)
    assert episodes[episodes["phase"] == 1]["return"].mean() == pytest.approx(paid, abs=0.04)


LEARNED = {
    "lstm": ("memory.weights", "head."),
    "rwkv": ("memory.weights", "head."),
    "cscg": ("memory.graphs", "head."),
    "active-inference": ("map.chances", "map.tries", "map.utility", "map.state_of"),
}


@pytest.mark.parametrize("learning", [{"steps": 45}, {"episodes": 3, "max_steps": 15}])
@pytest.mark.parametrize("model", LEARNED)
def test_what_is_due_is_learned_before_a_test_and_nothing_during_it(model, learning):
    def learned():
        return {name: own.clone() for name, own in agent.state_dict().items() if name.startswith(LEARNED[model])}

    env = torchsr.make_env("maze", 2, maze=ROOM, protocol=[learning, {"learn": False, "steps": 200}])
    agent = torchsr.make_agent(model, env, **({"batch": 60} if model == "cscg" else {}))
    untrained = learned()
    torchsr.rollout(env, agent, 45, backend="torch")
    assert (env.schedule.phase == 1).all()
    before = learned()
    assert any(not torch.equal(own, untrained[name]) for name, own in before.items())
    torchsr.rollout(env, agent, 90, backend="torch")
    torch.testing.assert_close(learned(), before, rtol=0, atol=0)


@pytest.mark.promise
def test_active_inference_uses_what_it_has_learned_in_a_test():
    protocol = [{"steps": 17_000}, {"steps": 3000}, {"learn": False, "steps": 3000}]
    episodes = episodes_of("active-inference", DOOR_KEY, protocol, 23_000, agents=4)
    exploring, tested = (episodes[episodes["phase"] == phase]["return"].mean() for phase in (1, 2))
    assert tested > exploring + 0.25


@pytest.mark.parametrize("keys", [{}, pytest.param({"compile": False}, marks=pytest.mark.promise)])
def test_an_agent_keeps_its_score_in_a_fresh_copy_of_its_world(keys):
    world, agents, steps = ("gym:MiniGrid-Empty-Random-5x5-v0", 2, 3000) if keys else (DOOR_KEY, 16, 100_000)
    env = torchsr.make_env(world, agents, **keys)
    agent = torchsr.make_agent("q-learning", env)
    torchsr.rollout(env, agent, steps, record=False)
    test = [{"learn": False}]
    own = torchsr.rollout(env, agent, 400).episodes["return"].mean()
    fresh = torchsr.rollout(torchsr.make_env(world, agents, seed=1, protocol=test, **keys), agent, 400).episodes
    assert own > 0.7
    assert fresh["return"].mean() > own - 0.15


def test_a_run_stops_rather_than_take_two_observations_for_one():
    world = "gym:MiniGrid-DoorKey-8x8-v0"
    with pytest.raises(UserError, match=r"more than env.states = 64 .* env.states=1024"):
        episodes_of("q-learning", world, None, 2000, states=64)
    assert len(episodes_of("q-learning", world, None, 2000, states=64, share_numbers=True))


def test_a_minigrid_agent_starts_where_it_is_told():
    env = torchsr.make_env("gym:MiniGrid-FourRooms-v0", 2, compile=False, kwargs={"agent_pos": [1, 1]})
    assert [tuple(original.unwrapped.agent_pos) for original in env.originals] == [(1, 1), (1, 1)]


@pytest.mark.parametrize("rewards", [{"G": 0}, {"G": 1, "0,1": 0.5}, {"G": 1, "0,1": -1}])
def test_positions_that_were_paid_otherwise_are_not_fitted_as_if_goals_paid(home, undrawn, rewards):
    config = {"env": "room.txt", "protocol": [{"rewards": rewards}], "log": {"trajectories": True}}
    torchsr.train(config, model="random", agents=2, steps=300, out="run")
    table = {"mazes": "run/mazes", "models": "random"}
    with pytest.raises(UserError, match=r"says otherwise .* decisions.csv .* --column reward="):
        torchsr.fit_choices("run/trajectories.csv", **table)
    assert len(torchsr.fit_choices("run/trajectories.csv", columns={"reward": ""}, **table).fits["random"]) == 2


@pytest.mark.parametrize("paid", [[0, 0, 0, 0, 0, 3], [3] * 6, [""] * 5 + [3], ["yes"] * 6])
def test_a_column_of_rewards_that_agrees_with_the_maze_is_no_obstacle(home, paid):
    table = {"subject": ["a"] * 6, "trial": [1] * 6, "row": [0, 0, 0, 0, 1, 2], "col": [0, 1, 2, 3, 3, 3]}
    found = torchsr.fit_choices(table | {"reward": paid}, mazes="room.txt", models="random", held_out=0)
    assert found.data.subjects["a"].reward.tolist() == [0, 0, 0, 0, 1]


def test_a_maze_of_zeros_and_ones_needs_to_be_told_that_they_are_colours(home, undrawn):
    maze = "S010\n0110\n000G\n"
    with pytest.raises(UserError, match="env.two_colours = true"):
        torchsr.make_env("maze", maze=maze)
    table = configure("random", {"maze": maze, "two_colours": True}).table()
    del table["env"]["two_colours"]
    assert resolve(gather([table | {"format": 1}])).env.two_colours
