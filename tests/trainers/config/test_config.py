import itertools
import tomllib

import numpy as np
import pytest
import tomli_w

from tests.helpers import ROOM, configure
from torchsr.core.errors import UserError
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.papers.dhtm.design import MEMORIES

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


@pytest.mark.parametrize(("encoding", "end"), list(itertools.product(ENCODINGS, ["\n", "\r\n", "\r"])))
def test_a_maze_reads_alike_however_it_was_saved(home, encoding, end):
    for text in (
        ROOM.rstrip(),
        ROOM.lower(),
        "\n" + ROOM.replace("\n", " \t\xa0\n") + "\n\n",
        ROOM.replace("...", "…"),
    ):
        (home / "saved.txt").write_bytes(text.replace("\n", end).encode(encoding))
        assert gather([{"env": "saved.txt"}])["env"]["maze"] == ROOM


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_config_reads_alike_and_finds_its_maze_beside_it(home, encoding):
    (home / "lab").mkdir()
    (home / "lab/t.txt").write_text("SG")
    (home / "lab/c.toml").write_bytes('# caf\xe9\r\nenv = "t.txt"  \r\n[model]\r\ngamma = 0.5\r\n'.encode(encoding))
    config = resolve(gather(["lab/c.toml"]))
    assert (config.env.maze, config.model.gamma) == ("SG\n", 0.5)


@pytest.mark.parametrize("preset", registry.presets())
def test_a_preset_runs_any_model_and_survives_being_written(preset):
    discrete = [model for model in registry.MODELS if model != "ddc"]
    models = {"russek2017": registry.TABULAR, "vandemaele2024": discrete, "dhtm": ["random", *MEMORIES]}
    models |= {"vertes2019": ["random", "ddc"], "context": ["context-sr", *registry.TABULAR]}
    models |= dict.fromkeys(("daw2011", "momennejad2017", "reversal"), discrete)
    for model in models[preset.partition("-")[0]]:
        table = resolve(gather([preset, {"model": model}])).table()
        assert resolve(gather([tomllib.loads(tomli_w.dumps(table))])).table() == table


def test_later_sources_win():
    config = resolve(
        gather(["russek2017-detour", {"model": "sr-mb", "agents": 3}], ["model.gamma=.5", "protocol.0.steps=7"])
    )
    assert (config.run.agents, config.model.gamma, config.model.weight_rate, config.protocol[0].steps) == (
        3,
        0.5,
        0.3,
        7,
    )


def test_another_model_or_world_drops_only_the_old_ones_own_keys():
    stored = configure("sr-td", settings={"gamma": 0.7}).table()
    config = resolve(gather([stored, {"model": "q-learning", "env": "four-rooms"}]))
    assert config.model.gamma == 0.7 and len(config.env.maze.split()) == 11
    with pytest.raises(UserError, match="model.gama"):
        resolve(gather([{"model": {"name": "sr-td", "gama": 0.5}}, {"model": "q-learning"}]))


def test_lists_form_a_grid_unless_they_have_a_value_per_agent():
    settings = {"epsilon": [0.125, 0.25], "gamma": np.arange(12) / 16, "sr_rate": (0.5, 0.75, 1)}
    agent = configure(settings=settings, agents=12).build(0, 12)[1]
    assert agent.gamma.tolist() == settings["gamma"].tolist()
    pairs = list(zip(agent.policy.epsilon.tolist(), agent.sr_rate.tolist(), strict=True))
    assert pairs == 2 * list(itertools.product(settings["epsilon"], settings["sr_rate"]))
    assert configure(settings={"gamma": [0.1, 0.2, 0.3]}).run.agents == 1026
