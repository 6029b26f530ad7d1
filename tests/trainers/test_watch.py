"""Films, rendered frames and figures for print."""

import re

import gymnasium
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

import torchsr
import torchsr.gym
from tests.helpers import ROOM
from torchsr.trainers.config import registry
from torchsr.trainers.figures.palette import BLUE, MODELS
from torchsr.trainers.watch.film import tiles_of, write_gif
from torchsr.trainers.watch.shots import shoot

WORLDS = [name for name in registry.ENVS if name not in ("maze", "gym")]
GYM = ["gym:CliffWalking-v1", "gym:MiniGrid-Empty-5x5-v0", "gym:MiniGrid-DoorKey-5x5-v0"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_film_shows_each_step_that_the_agent_takes_and_its_arrival_at_the_goal():
    def made():
        env = torchsr.make_env("maze", 2, maze=ROOM)
        agent = torchsr.make_agent("q-learning", env)
        torchsr.rollout(env, agent, 500, backend="torch")
        return env, agent

    takes, (env, agent) = shoot(*made(), 30), made()
    env.reset()
    cells = torchsr.rollout(env, agent, 30, backend="torch").observation
    for take, own in zip(takes, cells.tolist(), strict=True):
        assert [shot.sketch.agent for shot in take.shots if not shot.ended] == [divmod(cell, 4) for cell in own]
        assert {(shot.sketch.agent, shot.total_reward) for shot in take.shots if shot.ended} == {((2, 3), 1)}
        assert np.argwhere(np.isnan(take.shots[0].mind)).tolist() == [[1, 1], [1, 2]]


@pytest.mark.parametrize("world", WORLDS + GYM)
def test_every_world_can_be_filmed(tmp_path, world):
    env = torchsr.make_env(world, 1)
    write_gif(tmp_path / "film.gif", tiles_of("random", takes := shoot(env, torchsr.make_agent("random", env), 12)), 1)
    assert len({(shot.sketch.agent, shot.sketch.heading) for shot in takes[0].shots}) > 1
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == len(takes[0].shots) and film.width * film.height > 20_000


def test_watch_leaves_the_run_alone_and_says_what_is_wrong(cli, home):
    torchsr.train(env="room.txt", agents=3, steps=300, out="run")
    before = contents(home / "run")
    assert cli("watch run --steps 10 --out films/mine.gif")[0] == 0
    assert contents(home / "run") == before and Image.open("films/mine.gif").n_frames >= 10
    for flags, message in [
        ("--agents 5", "has only 3"),
        ("--steps 0", "--steps 0"),
        ("--out film.mp4", "ends in .gif"),
        ("--show value", "values"),
    ]:
        status, _, error = cli(f"watch run {flags}")
        assert status == 2 and message in error


def test_a_rendered_frame_shows_the_agent_where_it_is():
    env = gymnasium.make("torchsr/maze-v0", maze=ROOM, render_mode="rgb_array")
    env.reset(seed=0)
    for action, cell in zip([1, 1, 1, 2, 2], [(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)], strict=True):
        env.step(action)
        frame = env.render()
        agent = np.argwhere((frame == np.round(255 * np.array(to_rgb(BLUE)))).all(2))
        assert frame.dtype == np.uint8 and tuple(agent.mean(0) // (len(frame) / 3)) == cell


def test_each_model_has_a_look_of_its_own():
    assert set(registry.MODELS) - {"successor"} == set(MODELS) and len(set(MODELS.values())) == len(MODELS)


def test_one_flag_gives_vector_figures_that_call_a_state_by_the_same_number(cli, home):
    assert cli("train --env room.txt --agents 2 --steps 500 --figures svg --out run")[0] == 0
    assert cli("analyse run --agents 1 --steps 500 --figures svg")[0] == 0
    pictures = list(home.glob("run/**/*.png"))
    assert len(pictures) > 5 and all(picture.with_suffix(".svg").exists() for picture in pictures)
    floor, fields = [0, 1, 2, 3, 4, 7, 8, 9, 10, 11], (home / "run/figures/sr_fields.svg").read_text("utf-8")
    assert {11} < set(map(int, re.findall(r">state (\d+)<", fields))) < set(floor)
    assert pd.read_csv("run/analysis/units.csv").state.tolist() == floor
    read_out = next(home.glob("run/analysis/figures/*agent-0*.svg")).read_text("utf-8")
    assert ">state " in read_out and ">unit " not in read_out and "score nan" not in read_out
    status, _, error = cli("train --figures eps --out other")
    assert status == 2 and "svg, pdf" in error and not (home / "other").exists()
