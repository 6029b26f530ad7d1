"""A user's own model, memory, world and kernel get what ours do."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import ROOM, ROOT
from torchsr import UserError, conformance, plot
from torchsr.trainers.config.sources import gather

SMALL_RUN = {"env": "room.txt", "agents": 2, "steps": 40, "backend": "torch"}


@pytest.fixture
def examples(home):
    shutil.copytree(ROOT / "examples", home, dirs_exist_ok=True)


def logged(folder):
    return EventAccumulator(str(folder), {"images": 0}).Reload()


@pytest.mark.usefixtures("examples")
def test_a_model_in_one_file_gets_its_figure_and_a_world_its_geometry(cli, home):
    assert cli("train --model my_model:ExpectedSarsa --env my_world:WindyTrack --agents 2 --steps 50 --out run")[0] == 0
    assert logged("run").Images("figures/action_values")[-1].step == 50
    assert (home / "run/figures/action_values.png").exists()


class Artist(torchsr.RandomAgent):
    def make_figures(self, env):
        figure = Figure()
        figure.subplots().plot([1, 2])
        kinds = {"curve": [1, 2, 3], "values": torch.eye(3), "function": lambda axes: axes.bar([1], [1])}
        return kinds | {"mine/figure": figure, "heat": torchsr.Heatmap(np.eye(2), "heat"), "cube": torch.ones(2, 2, 2)}

    def show_preparation(self):
        return torchsr.Preparation({"warm_up/loss": {0: 2.0, 1000: 1.0}})


def test_a_figure_may_take_many_forms_and_a_bad_one_does_not_end_the_run(home, capsys):
    torchsr.train(model=Artist, out="run", **SMALL_RUN)
    assert capsys.readouterr().err.count("'cube' has shape [2, 2, 2]") == 1
    files = {path.stem for path in home.glob("run/figures/*")}
    assert files == {"learning", "by_episode", "film", "curve", "own_values", "function", "mine_figure", "heat"}
    torchsr.train(out="run", resume=True, steps=50)
    assert [event.step for event in logged("run").Scalars("warm_up/loss")] == [0, 1000]
    assert len(logged("run").Tags()["images"]) == 7


class Ring(torchsr.Env):
    """Eight states around a pillar. It uses names that a base class must leave to its subclasses."""

    def __init__(self, settings, protocol, population):
        super().__init__(settings, protocol, population)
        self.spaces = torchsr.Spaces(actions=2, states=8)
        for name in ("place", "agents", "device", "figures", "geometry", "settings", "population"):
            self.register_buffer(name, torch.zeros(population.size, dtype=torch.int64))

    def observe(self):
        return torchsr.Observation(self.place.clone(), self.schedule.time.clone(), torch.ones(len(self.place), 2) > 0)

    def move(self, action, moving):
        self.place.copy_((self.place + moving * (2 * action - 1)) % 8)
        return (self.place == 4).float(), torch.zeros_like(moving)

    def restart(self, which):
        self.place.masked_fill_(which, 0)


class DrawnRing(Ring):
    def floor_plan(self, agent=0):
        return torchsr.FloorPlan([[0, 1, 2], [7, -1, 3], [6, 5, 4]])


class SpacedRing(Ring):
    def publish(self, per_state):
        return torch.stack([super().publish(per_state), torch.zeros_like(per_state)], -1).flatten(-2)


def test_a_floor_plan_lays_out_the_maps_and_the_read_outs(home):
    run = torchsr.train(env=DrawnRing, agents=2, steps=300, set={"model.epsilon": 1.0})
    found = torchsr.analyse(run.path, agents=1, steps=400)["agent-0"]
    assert np.isnan(found["rate_maps"][:, 1, 1]).all() and found["eigenvectors"].shape[1:] == (3, 3)
    assert found["rate_maps"][:, 1, 0] == pytest.approx(run.successors()[0, 7].numpy())
    image = plot.value_map(run.env, run.agent, Figure().subplots(), which=1).images[0].get_array()
    assert image[2, 1] == run.values()[1, 5] and image.mask.sum() == 1


def test_a_world_that_overrides_publish_still_renumbers():
    env = torchsr.make_env(SpacedRing)
    agent = torchsr.make_agent("sr-td", env)
    assert set(torchsr.rollout(env, agent, 500).observation.unique().tolist()) <= set(range(0, 16, 2))
    assert torch.equal(env.to_grid(agent.successors(), (1, 2))[:, ::2, ::2], agent.successors())


def test_the_short_forms_and_the_types_say_the_same():
    class Looks(torchsr.SRTD):
        sees_images = True

    class Blind(torchsr.RandomAgent):
        sees_images = False

    frames, box = (torchsr.make_env(name).spaces for name in ("corridors", "noisy-box"))
    assert (frames.observation, box.action) == (torchsr.Image(*frames.image), torchsr.Heading())
    assert [not kind.refusal_of(spaces) for kind in (Looks, Blind) for spaces in (frames, box)] == [1, 0, 0, 1]
    assert torchsr.LSTMAgent.sees_images and torchsr.DDCAgent.sees_points and not torchsr.DDCAgent.sees_images


class Counts(torchsr.IdentityMemory):
    class Settings(torchsr.Memory.Settings):
        flavour: int = 1


@pytest.mark.parametrize("memory", ["identity", "online-cscg", "tests.test_extending:Counts"])
def test_the_successor_agent_takes_any_memory(cli, memory):
    command = "train --model successor --env room.txt --agents 2 --out run --resume"
    assert cli(f"{command} --set model.memory={memory} --steps 20")[0] == cli(f"{command} --steps 30")[0] == 0
    run = torchsr.load("run")
    assert run.results["model"] == "successor" and run.config["model"]["memory"] == memory
    assert run.values().shape == (2, 12) and ("flavour" in run.config["model"]) == memory.endswith("Counts")


def test_over_one_of_the_papers_memories_it_is_that_agent_and_compare_finds_its_keys(home):
    settings = {f"model.{key}": value for key, value in SMALL["lstm"].items()} | {"model.memory": torchsr.LSTM}
    runs = torchsr.compare("successor,lstm,random", set=settings, **SMALL_RUN).runs
    torch.testing.assert_close(runs["successor"].agent.state_dict(), runs["lstm"].agent.state_dict())


def test_a_config_keeps_its_memorys_keys_when_the_model_is_named_otherwise():
    lstm, successor = (
        {"model": {"name": "lstm", "window": 7}},
        {"model": {"name": "successor", "memory": "lstm", "window": 7}},
    )
    assert gather([lstm, {"model": "successor"}], ["model.memory=rwkv"])["model"]["window"] == 7
    assert gather([successor, {"model": "sr-td"}])["model"] == {"name": "sr-td"}


def test_a_memory_of_real_numbers_is_refused_before_anything_is_written(cli, home):
    status, _, error = cli("train --model successor --set model.memory=contexts --env room.txt --out run")
    assert status == 2 and "ContextFilter" in error and not (home / "run").exists()


@pytest.mark.promise
@pytest.mark.usefixtures("examples")
def test_a_users_kernel_runs_is_checked_and_is_compiled_again_when_it_changes(home):
    conformance.check(model="my_kernel:GreedyQ", gpu=False)
    run = torchsr.train(model="my_kernel:GreedyQ", env="room.txt", agents=2, steps=2000)
    assert run.results["backend"] == "fused" and run.episodes()["steps"][-1] == 5
    kernel = home / "my_kernel.py"
    kernel.write_text(kernel.read_text().replace("+= model.rate[k] *", "+= 0.5 * model.rate[k] *"))
    program = "from torchsr import conformance; conformance.check(model='my_kernel:GreedyQ', gpu=False)"
    assert (
        "the kernel does what the module does"
        in subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    )


def test_each_picture_shows_its_own_numbers():
    env = torchsr.make_env("maze", 3, maze=ROOM)
    agent = torchsr.make_agent("sr-td", env)
    steps, axes = torchsr.rollout(env, agent, 300), Figure().subplots(3, 3)
    successors, floor = env.to_grid(agent.successors(), (1, 2)), np.array(list(ROOM.replace("\n", ""))) != "#"

    def shown(panel):
        return panel.images[0].get_array().ravel()[floor].data

    assert shown(plot.value_map(env, agent, axes[0, 0])) == pytest.approx(
        env.to_grid(agent.values()).median(0).values[floor]
    )
    assert shown(plot.sr_fields(env, agent, axes[1], states=7, which=2)[0]) == pytest.approx(successors[2, floor, 7])
    matrix, vector = successors.mean(0)[floor][:, floor].numpy(), shown(plot.eigenvectors(env, agent, axes[2])[1])
    assert (matrix + matrix.T) @ vector == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[-2] * vector, abs=1e-4)
    (line,) = plot.path(env, steps, axes[0, 1], which=1, episode=0).lines
    length = int(steps.terminated[1].nonzero()[0]) + 1
    assert (line.get_xydata().round() @ [1, 4]).tolist() == [*steps.observation[1, :length].tolist(), 11]
    assert plot.graph(torchsr.CSCG(3, 1, 2), axes[0, 2]).get_title() == "6 states"
    for draw, words in (
        (lambda: plot.sr_fields(env, agent, axes, states=[5]), "5 is a wall"),
        (lambda: plot.value_map(env, agent, axes, which=3), "0 to 2"),
        (lambda: plot.sr_fields(env, torchsr.make_agent("q-learning", env), axes), "no successor"),
        (lambda: plot.path(env, torchsr.rollout(env, agent, 1, record=False), axes), "no record"),
        (lambda: plot.graph(agent, axes), "no clone graph"),
    ):
        with pytest.raises(UserError, match=words):
            draw()
