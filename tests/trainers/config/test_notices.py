"""Nothing is accepted and ignored, and no run goes on for ever."""

import pytest
import torch

import torchsr
from tests.conformance.cases import SMALL
from tests.helpers import ROOM, assert_same, configure, trained
from torchsr.trainers.config import registry
from torchsr.trainers.config.notices import notices
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather

pytestmark = pytest.mark.usefixtures("undrawn")


def notices_of(*overrides, preset=None):
    table = gather([preset], overrides)
    return notices(resolve(table), table)


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        (["model.temperature=[0.01,100]"], "model.temperature = [0.01, 100.0] has no effect: model.policy = 'epsilon-"),
        (["model.policy=softmax", "model.epsilon=0.1"], "model.epsilon = 0.1 has no effect"),
        (["model=dhtm", "model.boost=1"], "model.boost = 1.0 has no effect: this world shows no images"),
        (["protocol=[{explore=true}]", "model.epsilon=0.5"], "the agent never chooses"),
        (["protocol=[{max_steps=5}]", "env.max_steps=9"], "env.max_steps = 9 has no effect"),
        (["protocol=[{steps=5}]", "steps=9"], "the protocol ends after 5 steps"),
        (["log.checkpoint=false", "log.checkpoint_seconds=5"], "log.checkpoint_seconds = 5.0 has no effect"),
        (["env=gym:FrozenLake-v1", "env.max_steps=500"], "the original ends its episodes after 100 steps"),
        (["env=gym:FrozenLake-v1", "env.observe=state"], "it is for MiniGrid"),
        (['env.maze="1111\\n1S.1\\n10G1"'], "digits in the maze are floor colours"),
    ],
)
def test_a_setting_without_effect_gets_a_notice(overrides, said):
    (notice,) = notices_of(*overrides)
    assert said in notice


@pytest.mark.parametrize("preset", registry.presets())
def test_a_preset_and_its_stored_config_get_none(preset):
    assert notices_of(preset=preset) == [] == notices_of(preset=resolve(gather([preset])).table())


VARIANTS = [
    ("sr-td", {}),
    ("sr-dyna", {"policy": "softmax"}),
    ("dhtm", {"planning": False}),
    ("dhtm", {"head": "mlp"}),
    ("ddc", {}),
    ("ddc", {"learning": "online"}),
    ("ddc", {"recognition": "mlp"}),
]


@pytest.mark.parametrize(("model", "settings"), VARIANTS)
def test_the_settings_that_are_said_to_do_nothing_do_nothing(model, settings):
    world, settings = {"name": "noisy-box"} if model == "ddc" else {"maze": ROOM}, SMALL.get(model, {}) | settings
    config = configure(model, world, settings=settings)
    idle = config.model.without_effect(config.build(0, 1, None)[0].spaces)
    values = {key: getattr(config.model, key) for key in idle}
    changed = {key: old is None or (old + 1 if isinstance(old, int) else old / 2) for key, old in values.items()}
    (one, agent, _), (other, twin, _) = (
        trained(own, 80, size=2) for own in (config, configure(model, world, settings=settings | changed))
    )
    assert len(idle) > 1 and agent.values().abs().max() > 0
    assert_same((one.state_dict(), agent.values()), (other.state_dict(), twin.values()), 0)


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (
            "fit choices cells.csv --mazes room.txt --models random --recover-subjects 5",
            "--recover-subjects has no effect",
        ),
        ("fit choices cells.csv --mazes room.txt --models random --extent 0,0,1,1", "--extent has no effect"),
        ("fit choices cells.csv --mazes room.txt --models random --walls given", "--walls has no effect"),
        ("fit choices cells.csv --mazes room.txt --models random --body-part nose", "--body-part has no effect"),
        (
            "fit choices cells.csv --mazes room.txt --models random --column state=observation",
            "--column state has no",
        ),
        (
            "fit contexts cells.csv --circular row --circular col --ignore observation --spread 1",
            "--spread has no effect",
        ),
        ("fit graph cells.csv --from fit --device cpu", "--device has no effect with --from"),
    ],
)
def test_an_option_without_effect_gets_a_notice(cli, home, command, said):
    (home / "cells.csv").write_text("row,col,observation\n0,0,a\n0,1,b\n")
    if "--from" in command:
        torchsr.fit_graph("cells.csv", clones=1, iterations=1, out="fit")
    status, _, error = cli(command)
    assert status == 0 and said in error


def test_resuming_needs_a_run_or_something_to_begin_from(cli, home):
    assert cli("train --env room.txt --agents 2 --steps 5 --backend torch --out night-1 --resume")[0] == 0
    status, _, error = cli("train --out nigth-1 --resume --steps 10")
    assert status == 2 and "no run in nigth-1. Did you mean night-1?" in error and not (home / "nigth-1").exists()


def test_an_episode_that_cannot_end_is_cut_and_named(home, capsys):
    """Only the cell beside the start pays, so a greedy agent never goes on to the goal."""
    protocol = [{"steps": 300, "rewards": {"0,1": 5}}, {"learn": False, "episodes": 1}]
    config = {"model": {"name": "q-learning", "epsilon": 0}, "env": "room.txt", "agents": 2, "protocol": protocol}
    run = torchsr.train(config)
    assert (
        run.episodes()["steps"].max() == 100_000 and "env.max_steps or protocol.1.max_steps" in capsys.readouterr().err
    )
    assert torchsr.train(config, set=["protocol.1.max_steps=50"]).results["steps"] == 350
    limited = torchsr.train(config, steps=100_500)  # it ends by itself, so nothing is cut
    assert torch.all(limited.env.schedule.episode_steps > 100_000)
