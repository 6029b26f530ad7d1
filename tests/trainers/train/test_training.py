import json
import tomllib

import filelock
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.helpers import assert_same, configure, trained
from torchsr.trainers.train import plan


def train(out, **options):
    return torchsr.train(**{"env": "room.txt", "agents": 6, "steps": 2000, "out": out, "progress": False, **options})


def episodes(run):
    return (run.path / "episodes.csv").read_text()


def test_the_run_folder(home):
    run = train("run", seed=3)
    results = json.loads((home / "run/results.json").read_text())
    assert results.pop("agent_steps_per_second") > 0
    metrics = results.pop("metrics")
    assert results == {
        "format": 2,
        "model": "sr-td",
        "env": "room.txt",
        "agents": 6,
        "steps": 2000,
        "seed": 3,
        "device": "cpu",
        "backend": "fused",
    }
    figures = {"learning.png", "by_episode.png", "sr_fields.png", "values.png", "film.gif"}
    assert {path.name for path in home.glob("run/figures/*")} == figures
    assert [path.suffix for path in home.glob("run/checkpoint/*")] == [".safetensors"]

    expected = trained(configure(seed=3), 2000, "fused", 6)[2]
    rows = [f"{k},{n},0,{steps},1\n" for k, own in enumerate(expected) for n, (_, steps, *_) in enumerate(own)]
    assert episodes(run) == "agent,episode,phase,steps,return\n" + "".join(rows)
    late = [steps for own in expected for end, steps, *_ in own if end > 1800]
    means = {"steps": run.episodes()["steps"].mean(), "return": 1, "final_steps": np.mean(late), "final_return": 1}
    rates = {"reward_per_1000_steps": len(rows) / 6 / 2, "final_reward_per_1000_steps": len(late) / 6 / 0.2}
    assert metrics == pytest.approx({"episodes": len(rows) / 6, **means, **rates})


@pytest.mark.parametrize("chunk", [200, 64])
def test_tensorboard_shows_the_whole_population_once_even_after_a_resume(home, chunk):
    train("run", agents=200, steps=730, set={"chunk": chunk})
    table = train("run", agents=200, steps=1000, resume=True).episodes()
    log = EventAccumulator(str(home / "run"), {"scalars": 0, "images": 0}).Reload()
    assert [event.step for event in log.Scalars("episodes/per_1000_steps")] == [
        *range(25, 800, 25),
        *range(800, 1001, 50),
    ]
    assert {730, 1000} <= {event.step for event in log.Images("maps/value")} and log.Images("maps/sr_fields")
    assert log.PluginTagToContent("hparams")

    own = [table["steps"][table["agent"] == k] for k in range(200)]
    window = [steps[(steps.cumsum() > 50) & (steps.cumsum() <= 75)] for steps in own]
    means = [steps.mean() for steps in window if len(steps)]
    shown = {
        name: next(event.value for event in log.Scalars(f"steps/{name}") if event.step == 75)
        for name in ("mean", "q10", "median", "q90")
    }
    assert shown["mean"] == pytest.approx(np.mean(means))
    for name, level in (("q10", 0.1), ("median", 0.5), ("q90", 0.9)):
        assert np.quantile(means, level - 0.03) <= shown[name] + 1e-4 and shown[name] - 1e-4 <= np.quantile(
            means, level + 0.03
        )


@pytest.mark.usefixtures("undrawn")
def test_agent_k_has_the_same_episodes_however_it_is_run(home):
    four = episodes(train("four", agents=4, threads=1))
    many = episodes(train("many", agents=4096, threads=2))
    assert many.startswith(four + "4,0,")
    assert episodes(train("chunks", agents=4096, threads=1, set={"chunk": 1000})) == many
    train("resumed", agents=4096, steps=777)
    assert episodes(torchsr.train(out="resumed", resume=True, steps=2000)) == many
    assert episodes(train("seed", agents=4, seed=1)) != four


@pytest.mark.usefixtures("undrawn")
def test_the_saved_config_repeats_the_run_without_the_maze_file(home):
    run = train("run", set=["model.gamma=[0.8,0.9]", "env.step_reward=-0.01"])
    (home / "room.txt").unlink()
    assert episodes(torchsr.train("run/config.toml", out="again")) == episodes(run)
    assert tomllib.loads((home / "again/config.toml").read_text()) == run.config


def test_a_run_stops_at_its_protocols_end(home):
    run = torchsr.train(
        {"protocol": [{"episodes": 3}, {"steps": 10, "max_steps": 4}]}, env="room.txt", agents=5, set={"chunk": 2}
    )
    table = run.episodes()
    assert table["phase"].reshape(5, 6).tolist() == [[0, 0, 0, 1, 1, 1]] * 5
    assert run.results["steps"] == table["steps"].reshape(5, 6).sum(1).max()


def test_load_gives_what_train_gave(home):
    run, chunked = train("run"), train("chunked", set={"chunk": 4})
    for loaded in (torchsr.load("run"), torchsr.load(home / "chunked"), chunked):
        assert_same(loaded.agent.state_dict(), run.agent.state_dict(), 0)
        assert_same(loaded.env.state_dict(), run.env.state_dict(), 0)
    assert (torchsr.load("run").config, torchsr.load("run").results) == (run.config, run.results)
    with pytest.raises(torchsr.UserError, match="not a run folder"):
        torchsr.load(home)


def test_users_see_states_by_row_and_column(home):
    run = train("run")
    values, successors = run.values(), run.successors()
    assert values.shape == (6, 12) and (values.argmax(1) == 11).all() and not values[:, [5, 6]].any()
    assert (successors[:, 0, 11] > 0.5).all() and not successors[:, 11, 0].any()
    assert torch.equal(successors[:, 8, 9], run.agent.successors()[:, 6, 7])


def test_logs_can_be_left_out(home):
    run = train("bare", set=["log.episodes=false", "log.checkpoint=false"])
    kept = {"config", "events", "figure", "result", "report", "by_epi", "by_pha"}
    assert {path.name[:6] for path in run.path.glob("[!.]*")} == kept
    assert run.results["metrics"] == train("full").results["metrics"]
    with pytest.raises(torchsr.UserError, match="log.checkpoint = false"):
        torchsr.load("bare").values()
    assert episodes(train("csv", set=["log.checkpoint=false"])) == episodes(torchsr.load("full"))


def test_a_run_in_which_no_episode_ends(home):
    run = train("run", steps=1)
    assert len(run.episodes()) == 0
    assert run.results["metrics"] == {"episodes": 0, "reward_per_1000_steps": 0, "final_reward_per_1000_steps": 0}


@pytest.mark.usefixtures("undrawn")
def test_a_folder_that_holds_a_run_is_refused_and_left_alone(home):
    train("run")
    (home / "other.txt").write_text("S..G\n.##.\n....\n")
    before = {path: path.read_bytes() for path in home.glob("run/**/*") if path.is_file()}
    for options, message in (
        ({}, "already holds a run"),
        ({"resume": True, "seed": 1}, "seed = 0 and not 1"),
        ({"resume": True, "agents": 3}, "agents = 6 and not 3"),
        ({"resume": True, "model": "sr-mb"}, "model.name = 'sr-td' and not 'sr-mb'"),
        ({"resume": True, "env": "other.txt"}, "env.maze"),
        ({"resume": True, "steps": 100}, "has already run 2000"),
    ):
        with pytest.raises(torchsr.UserError, match=message):
            train("run", **options)
    with filelock.FileLock(home / "run/.lock"), pytest.raises(torchsr.UserError, match="in use"):
        train("run", resume=True)
    assert {path: path.read_bytes() for path in home.glob("run/**/*") if path.is_file()} == before


def test_a_large_population_is_cut_into_chunks_that_fit(home, monkeypatch):
    each = plan.agent_bytes(configure())
    monkeypatch.setattr(plan, "free_memory", lambda *_: 5 * each)
    assert train("run", agents=10).config["chunk"] == 4 and len(list(home.glob("run/checkpoint/*"))) == 3
    with pytest.raises(torchsr.UserError, match="chunk = 9 agents need"):
        train("large", agents=10, set={"chunk": 9})


@pytest.mark.slow
def test_a_fifty_by_fifty_maze_runs(home):
    (home / "large.txt").write_text("S" + "." * 49 + "\n" + ("." * 50 + "\n") * 48 + "." * 49 + "G\n")
    run = train("run", env="large.txt", agents=2, steps=100_000, set=["log.checkpoint=false"])
    assert run.results["metrics"]["return"] == 1 and run.values().shape == (2, 2500)
