"""The batched MiniGrid against the original."""

from collections import Counter

import gymnasium
import minigrid  # noqa: F401 (it registers the originals)
import numpy as np
import pytest
import torch
from minigrid.core.world_object import Ball
from minigrid.envs import DoorKeyEnv
from scipy.stats import chi2_contingency

import torchsr
from tests.helpers import assert_same, configure, snapshot, trained
from torchsr.envs import GymWorld, LiveWorld, MiniGridWorld
from torchsr.envs.gym.minigrid import layouts
from torchsr.envs.gym.minigrid.cells import CLOSED, EMPTY, OPEN, YELLOW_KEY, cells_of
from torchsr.envs.gym.minigrid.numbering import Numbers
from torchsr.envs.gym.observations import Fingerprints
from torchsr.envs.gym.settings import GymSettings

TASKS = ["FourRooms", "DoorKey-5x5", "DoorKey-8x8", "MemoryS7", "MemoryS13Random", "LavaGapS6"]
TASKS += ["LavaCrossingS9N2", "LavaCrossingS11N5", "SimpleCrossingS9N3"]


def both(task, agents, **settings):
    name = f"MiniGrid-{task}-v0"
    env = torchsr.make_env(f"gym:{name}", agents, **settings)
    assert type(env) is MiniGridWorld
    return env, gymnasium.make(name, **settings.get("kwargs", {})).unwrapped


def copy_start(original, env):
    env.grid[0] = torch.from_numpy(cells_of(original)).flatten()
    env.place[0], env.heading[0] = original.agent_pos[1] * original.width + original.agent_pos[0], original.agent_dir


def purposeful(original, rng):
    """Return an action that heads for the key, the door and the goal in turn. Chance alone seldom gets so far."""
    front = original.grid.get(*original.front_pos)
    kind = front.type if front else "floor"
    if rng.random() < 0.2:
        return int(rng.integers(7))
    if kind == "key" or (kind == "door" and not front.is_open and original.carrying):
        return 3 if kind == "key" else 5
    walks = kind in ("floor", "goal") or (kind == "door" and front.is_open)
    return 2 if walks and rng.random() < 0.75 else int(rng.integers(2))


@pytest.mark.parametrize(
    ("task", "settings"),
    [(task, {}) for task in TASKS]
    + [
        ("DoorKey-6x6", {"kwargs": {"agent_view_size": 3, "max_steps": 150}, "observe": "state"}),
        ("DoorKey-6x6", {"kwargs": {"agent_view_size": 9}}),
        ("DoorKey-5x5", {"kwargs": {"see_through_walls": True}}),
    ],
)
def test_views_rewards_and_endings_equal_the_originals(task, settings):
    (env, original), rng, over = both(task, 1, states=2000, **settings), np.random.default_rng(0), True
    prints, pairs, ends, met = Fingerprints(GymSettings(id="", **settings), original), set(), Counter(), set()
    for time in range(1200):
        if over:
            seen, _ = original.reset(seed=time)
            copy_start(original, env)
            assert (env.view()[0].numpy() == seen["image"]).all()
        action = purposeful(original, rng)
        seen, reward, terminated, truncated, _ = original.step(action)
        last, env.restart = [], lambda _: last.append(env.view()[0])  # noqa: B023 (it is called at once)
        step, over = env.step(torch.tensor([action]))[0], terminated or truncated
        del env.restart
        assert (last[0].numpy() == seen["image"]).all() and env.heading == seen["direction"]
        assert (step.reward, step.terminated, step.truncated) == (np.float32(reward), terminated, over > terminated)
        pairs.add((prints(seen, original), int(step.next_observation.state)))
        ends[terminated, reward > 0] += over
        met |= {*env.grid[0].tolist(), ("held", int(env.held))}
        if over:
            env.reset()
    assert len(pairs) == len(dict(pairs)) == len({number for _, number in pairs}) > 10
    assert ends.total() > 0
    if task in ("DoorKey-5x5", "MemoryS7", "LavaGapS6"):
        assert ends[True, True] > 0 and (task == "DoorKey-5x5" or ends[True, False] > 0)
    assert task != "DoorKey-5x5" or met >= {CLOSED, OPEN, ("held", YELLOW_KEY)}


def same_distribution(ours, theirs):
    """Return the p-value of a χ² test, in which the rare outcomes are pooled."""
    ours, theirs = Counter(ours), Counter(theirs)
    table = np.array([(ours[outcome], theirs[outcome]) for outcome in ours | theirs])
    common = table.sum(1) * theirs.total() / table.sum() >= 5
    table = np.vstack([table[common], table[~common].sum(0)])
    return chi2_contingency(table[table.any(1)]).pvalue


@pytest.mark.parametrize("task", TASKS)
def test_layouts_are_drawn_as_the_original_draws_them(task):
    (env, original), drawn = both(task, 20_000, states=2), []
    original.reset(seed=0)
    for _ in range(1500):
        original._gen_grid(original.width, original.height)
        x, y = original.agent_pos
        drawn.append([*cells_of(original).flatten(), y * original.width + x, original.agent_dir])
    theirs, ours = np.array(drawn), torch.cat([env.grid, env.place[:, None], env.heading[:, None]], 1).numpy()
    assert (ours[np.arange(len(ours)), ours[:, -2]] == EMPTY).all()
    size = original.width
    lines = [np.s_[row * size : (row + 1) * size] for row in range(size)]
    lines += [np.s_[column : size**2 : size] for column in range(size)]
    tests = [
        same_distribution(*([row.tobytes() for row in table[:, part]] for table in (ours, theirs)))
        for part in (np.s_[:], np.s_[:-2], np.s_[-2:-1], np.s_[-1:], *lines)
    ]
    assert min(tests) > 0.01 / len(tests) / len(TASKS)


def test_that_test_tells_even_chances_from_the_right_ones(monkeypatch):
    right = layouts.all_layouts
    even = lambda *task: right(*task)._replace(chances=np.ones_like(right(*task).chances))  # noqa: E731
    monkeypatch.setattr("torchsr.envs.gym.minigrid.task.all_layouts", even)
    with pytest.raises(AssertionError, match="min"):
        test_layouts_are_drawn_as_the_original_draws_them("LavaCrossingS9N2")


def test_each_episode_has_a_new_layout():
    env, grids = torchsr.make_env("gym:MiniGrid-FourRooms-v0", 2, max_steps=1), set()
    for _ in range(20):
        grids |= {grid.numpy().tobytes() for grid in env.grid}
        env.step(torch.zeros(2, dtype=torch.int64))
    assert len(grids) == 40


@pytest.mark.parametrize(
    ("task", "settings"),
    [(task, {}) for task in ("FourRooms", "DoorKey-5x5", "MemoryS13Random", "LavaCrossingS11N5")]
    + [("DoorKey-8x8", {"observe": "state", "states": 50}), ("DoorKey-6x6", {"kwargs": {"agent_view_size": 9}})],
)
def test_the_kernel_is_the_module_bit_for_bit(task, settings):
    config = configure("random", {"name": f"gym:MiniGrid-{task}-v0", "max_steps": 120, **settings})
    (*module, expected), (*kernel, found) = (trained(config, 300, backend, 100) for backend in ("torch", "fused"))
    assert found == expected
    assert_same(snapshot(*kernel), snapshot(*module), 0)


def test_observations_are_numbered_as_they_are_met_and_then_share():
    numbers, known, noise = Numbers(3, 50), [{}, {}, {}], torch.Generator().manual_seed(0)
    pool, where = torch.randint(-(2**62), 2**62, (70,), generator=noise), torch.tensor([True, True, False])
    shared = 0
    for prints in pool[torch.randint(70, (400, 3), generator=noise)]:
        for own, fingerprint, number in zip(known[:2], prints.tolist(), numbers(prints, where).tolist(), strict=False):
            if fingerprint in own or len(own) < 50:
                assert number == own.setdefault(fingerprint, len(own))
            else:
                shared += 1
                assert 0 <= number < 50
    assert numbers.overflow.sum() == shared > 0 and numbers.given.tolist() == [50, 50, 0]


def test_every_registered_task_of_these_kinds_is_batched():
    kinds = ("FourRooms", "DoorKey", "Memory", "LavaGap", "LavaCrossing", "SimpleCrossing")
    names = [name for name in gymnasium.registry if name.startswith(tuple(f"MiniGrid-{kind}" for kind in kinds))]
    assert len(names) > 20 and {configure("random", f"gym:{name}").env_class for name in names} == {MiniGridWorld}


@pytest.mark.parametrize("settings", [{"layout": 0}, {"observe": "state"}, {"revision": 2}])
def test_four_rooms_can_keep_one_layout(settings):
    assert configure("random", {"name": "gym:MiniGrid-FourRooms-v0", **settings}).env_class is GymWorld


def test_an_original_that_has_changed_runs_itself(monkeypatch):
    def with_a_ball(self, *size, usual=DoorKeyEnv._gen_grid):
        usual(self, *size)
        self.place_obj(Ball("red"))

    monkeypatch.setattr(DoorKeyEnv, "_gen_grid", with_a_ball)
    config = configure("random", "gym:MiniGrid-DoorKey-8x8-v0")
    assert config.env_class is LiveWorld and "does not know" in config.env.compiled
