"""Observations that reach a memory as their parts."""

import gymnasium
import numpy as np
import pytest
import torch

import torchsr
from tests.envs import small_envs
from tests.envs.test_minigrid import both, copy_start, purposeful
from tests.helpers import configure
from torchsr.envs.gym.minigrid.parts import parts_of
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

DOOR_KEY, EMPTY = "gym:MiniGrid-DoorKey-5x5-v0", "gym:MiniGrid-Empty-5x5-v0"


@pytest.mark.parametrize("task", ["DoorKey-6x6", "MemoryS7", "LavaGapS6"])
def test_each_cell_of_the_originals_view_is_a_part_with_a_symbol_for_each_thing(task):
    (env, original), rng, symbols = both(task, 1), np.random.default_rng(0), {}
    for episode in range(6):
        original.reset(seed=episode)
        env.reset()
        copy_start(original, env)
        for _ in range(60):
            action = purposeful(original, rng)
            seen, _, terminated, truncated, _ = original.step(action)
            parts = env.step(torch.tensor([action]))[0].next_observation.parts[0].tolist()
            cells = [tuple(seen["image"][across, 6 - ahead]) for ahead in range(7) for across in range(7)]
            assert [symbols.setdefault(cell, part) for cell, part in zip(cells, parts, strict=False)] == parts[:-1]
            assert parts[-1] == seen["direction"] and parts == parts_of(seen).tolist()
            if terminated or truncated:
                break
    assert len(set(symbols.values())) == len(symbols) >= 4


def test_a_compiled_view_has_the_parts_of_the_original_in_python():
    tabled, live = (torchsr.make_env(EMPTY, 3, compile=compiled) for compiled in (True, False))
    assert tabled.spaces.parts == live.spaces.parts and type(tabled) is not type(live)
    for action in torch.randint(3, (120, 3), generator=torch.Generator().manual_seed(0)):
        assert torch.equal(*(env.step(action)[0].next_observation.parts for env in (tabled, live)))


def test_a_tuple_has_a_part_for_each_entry():
    env = torchsr.make_env("gym:Grid-v0", 2, bins=3)
    assert env.spaces.parts == (4, 3, 2)
    for actions in ([2, 1], [2, 1], [1, 2]):
        env.step(torch.tensor(actions))
    assert env.observe().parts[:, :2].tolist() == [[2, 1], [1, 2]]
    assert torchsr.make_env("gym:CartPole-v1").spaces.parts == (6, 6, 6, 6)
    assert torchsr.make_env("gym:Blackjack-v1").spaces.parts == (32, 11, 2)
    assert torchsr.make_env("gym:FrozenLake-v1").spaces.parts == ()


def test_an_observation_outside_its_space_is_refused(monkeypatch):
    monkeypatch.setattr(
        small_envs.Grid, "observation_space", gymnasium.spaces.Tuple([gymnasium.spaces.Discrete(2)] * 3)
    )
    monkeypatch.setattr(small_envs.Grid, "_seen", lambda self: (0, 1, 5))
    with pytest.raises(torchsr.UserError, match="not in its observation space"):
        torchsr.make_env("gym:Grid-v0")


@pytest.mark.parametrize(("model", "view"), [("dhtm", 1), ("cscg", 1), ("lstm", 51), ("rwkv", 51)])
def test_each_memory_gets_a_variable_for_each_part_and_one_for_the_outcome(model, view):
    def variables(env, **settings):
        return torchsr.make_agent(model, torchsr.make_env(env), **settings).memory.spaces.variables

    assert (variables("gym:Grid-v0"), variables("gym:Grid-v0", parts=False)) == (4, 1)
    assert (variables(DOOR_KEY), variables(DOOR_KEY, parts=True)) == (view, 51)


def test_a_stored_config_keeps_the_number():
    table = configure("lstm", EMPTY).table()
    assert table["env"].pop("parts") and table["model"].pop("parts") and table["env"].pop("revision")
    table["env"]["layout"] = 0  # as every config of format 1 has
    assert resolve(gather([table | {"format": 1}])).build(0, 1)[1].memory.spaces.variables == 1


def test_dhtm_learns_a_route_from_the_parts():
    env = torchsr.make_env("gym:Grid-v0", 4, bins=3)
    episodes = torchsr.rollout(env, torchsr.make_agent("dhtm", env, segments=1000), 600, record=False).episodes
    late = np.concatenate([episodes["steps"][episodes["agent"] == agent][-10:] for agent in range(4)])
    assert late.mean() < 9  # the shortest route has 5 steps, and a random walk about 30
