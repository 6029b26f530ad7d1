"""A Gymnasium environment keeps its masks, its own rules, its limits and its map."""

import gymnasium
import numpy as np
import pytest

import torchsr
from tests.helpers import configure
from torchsr.envs.gym.live import LiveWorld

OURS = "gym:tests.envs.small_envs:"


def run(name, kwargs=None, model="random", **options):
    config = {
        "env": {"name": name, "kwargs": kwargs or {}},
        "model": model,
        "agents": 3,
        "steps": 40,
        "backend": "torch",
    }
    return torchsr.train(config, **options)


@pytest.mark.parametrize("where", ["info", "observation", "method"])
@pytest.mark.parametrize("model", ["random", "q-learning"])
def test_a_masked_action_is_never_taken_even_across_a_resume(home, where, model):
    run(f"{OURS}Masked-v0", {"where": where}, model, steps=10, out="run")
    assert torchsr.train(out="run", resume=True, steps=40).episodes()["return"].tolist() == [4] * 30


def test_a_mask_that_is_not_used_is_mentioned(home, capsys):
    assert run(f"{OURS}Masked-v0", set=["env.action_mask=false"]).results["metrics"]["return"] < 0
    assert "has an action mask, which is not used" in capsys.readouterr().err
    taxi = next(name for name in gymnasium.registry if name.startswith("Taxi"))
    assert configure("random", {"name": f"gym:{taxi}"}).env_class is not LiveWorld
    assert run(f"gym:{taxi}", steps=200, set=["env.action_mask=true"]).episodes()["return"].min() == -200  # no -10


@pytest.mark.parametrize(
    ("name", "kwargs", "reason"),
    [("RichFar-v0", {}, "rules of its own"), ("Chain-v0", {"prize": 100}, "does not keep to"), ("Chain-v0", {}, None)],
)
def test_a_table_is_trusted_only_if_the_steps_keep_to_it(name, kwargs, reason):
    compiled = configure("random", {"name": OURS + name, "kwargs": kwargs}).env.compiled
    assert reason in compiled if reason else not isinstance(compiled, str)


def test_the_seed_fixes_a_random_map_and_the_folder_keeps_it(home):
    maps = [
        run("gym:FrozenLake-v1", {"map_name": None}, seed=seed).config["env"]["kwargs"]["desc"] for seed in (0, 0, 1)
    ]
    assert maps[0] == maps[1] != maps[2] and np.shape([list(row) for row in maps[0]]) == (8, 8)
    run("gym:FrozenLake-v1", set=["env.kwargs.map_name=None"], steps=20, out="run")
    resumed, whole = torchsr.train(out="run", resume=True, steps=90), torchsr.train("run/config.toml")
    assert resumed.config["env"]["kwargs"]["desc"] == maps[0] and (resumed.episodes() == whole.episodes()).all()


@pytest.mark.parametrize("by", ["numpy", "python", "generator", "the system"])
def test_the_seed_fixes_whatever_is_drawn_at_making_or_the_run_says_that_it_cannot(home, capsys, by):
    np.random.seed(5)
    returns = [run(f"{OURS}Drawn-v0", {"by": by}, seed=seed).results["metrics"]["return"] for seed in (0, 0)]
    assert (returns[0] != returns[1]) == ("cannot be repeated" in capsys.readouterr().err) == (by == "the system")
    assert np.random.rand() == np.random.RandomState(5).rand()  # the user's own generator is left as it was


def test_each_episode_has_its_own_limit(home):
    assert set(run(f"{OURS}Drawn-v0", steps=100).episodes()["steps"].tolist()) == {1, 2, 3, 4, 5, 6}
