"""A stored run imports the code that it names only if the user made it, trusts it, or has imported that code."""

import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import tomli_w

import torchsr
from tests.helpers import ROOT
from torchsr.trainers.store import trust

pytestmark = pytest.mark.usefixtures("undrawn")

HELPER = """
import pathlib
from torchsr.tabular.q_learning import QLearning
pathlib.Path("imported").touch()
class Agent(QLearning):
    pass
"""
SMALL = "--env room.txt --agents 2 --steps 5 --backend torch"


@pytest.fixture
def new_process(home, monkeypatch):
    """Puts helper.py in the working folder. Calling it forgets all that a new process would not know."""
    monkeypatch.setattr(sys, "path", [str(home), *sys.path])
    monkeypatch.setattr("torchsr.trainers.train.loop.show_results", lambda *_: None)
    monkeypatch.setenv("XDG_STATE_HOME", str(home / "state"))
    (home / "helper.py").write_text(HELPER)

    def forget():
        sys.modules.pop("helper", None)
        trust._accepted.clear()
        Path("imported").unlink(missing_ok=True)

    yield forget
    forget()


def edit(path, change):
    table = tomllib.loads(path.read_text())
    change(table)
    path.write_text(tomli_w.dumps(table))


@pytest.fixture
def sent(cli, home, new_process):
    """A run of helper:Agent by someone else."""
    assert cli(f"train --model helper:Agent {SMALL} --out sent")[0] == 0
    shutil.move(home / "state", home / "sent/state")
    new_process()
    return home / "sent"


COMMANDS = [
    "train --out sent --resume",
    "train sent/config.toml",
    "train sent/config.toml --model random",
    "compare sent/config.toml --models random",
    "watch sent --steps 1",
    "watch . --steps 1",
]


def test_no_command_imports_what_a_sent_run_names(cli, home, sent):
    shutil.copytree(sent, "race/random")
    for command in [*COMMANDS, "analyse sent", f"compare --models random {SMALL} --out race --resume"]:
        status, _, error = cli(command)
        assert status == 2 and "'helper'" in error and "--trust" in error, command
    run = torchsr.load("sent")
    assert run.results["steps"] == 5
    for use in (lambda: run.agent, lambda: torchsr.train(run.config)):
        with pytest.raises(torchsr.UserError, match="trust=True"):
            use()
    assert not (home / "imported").exists()


@pytest.mark.parametrize("command", [COMMANDS[0], COMMANDS[1], COMMANDS[3], COMMANDS[4]])
def test_trust_is_needed_once(cli, sent, new_process, command):
    assert cli(f"{command} --trust")[0] == 0
    new_process()
    assert type(torchsr.load("sent").agent).__name__ == "Agent"


def test_a_module_that_the_user_has_imported_is_used_and_leaves_no_mark(cli, sent, new_process):
    __import__("helper")
    assert cli("train --out sent --resume --steps 6")[0] == 0
    new_process()
    assert cli("train --out sent --resume")[0] == 2


def test_ones_own_run_needs_no_flag_until_its_config_or_its_module_is_another(cli, home, new_process, monkeypatch):
    assert cli(f"train --model helper:Agent {SMALL} --out first")[0] == 0
    shutil.move("first", "mine")
    for command in ("train --out mine --resume --steps 9", "train mine/config.toml"):
        new_process()
        assert cli(command)[0] == 0

    new_process()
    edit(shutil.copytree("mine", home / "swapped") / "config.toml", lambda table: table["model"].update(gamma=0.5))
    assert "--trust" in cli("train swapped/config.toml")[2]
    shutil.copy("helper.py", "mine")
    monkeypatch.syspath_prepend(home / "mine")
    assert "--trust" in cli("train mine/config.toml")[2]
    assert not (home / "imported").exists()


@pytest.mark.parametrize(
    "changes",
    [
        {"model": "helper:Agent"},
        {"model": {"name": "successor", "memory": "helper:Agent"}},
        {"models": {"helper:Agent": {}}},
        {"env": {"name": "helper:World"}},
        {"env": {"name": "gym:helper:World-v0"}},
        {"env": {"name": "torchsr.envs.gym.compiled:GymWorld", "id": "helper:World-v0"}},
        {"env": {"name": "gym:FrozenLake-v1", "wrappers": ["helper"]}},
        {"env": {"name": "gym:FrozenLake-v1", "wrappers": ["builtins:print"]}},
        {"env": {"name": "gym:torchsr.gym:torchsr/four-rooms-v0", "kwargs": {"name": "helper:World"}}},
        {"model": {"name": "torch:onnx_that_is_loaded_lazily"}},
    ],
    ids=str,
)
@pytest.mark.parametrize("stored_form", [True, False])
def test_code_is_found_wherever_a_config_names_it(cli, home, new_process, changes, stored_form):
    config = shutil.copytree(ROOT / "tests/stored/format1/sr-td", home / "sent") / "config.toml"
    edit(config, lambda table: table.update(changes))
    if not stored_form:
        edit(config, lambda table: table.pop("format"))
    assert "--trust" in cli("train sent/config.toml")[2] and not (home / "imported").exists()


def test_a_config_that_the_user_wrote_needs_no_flag(cli, home, new_process):
    (home / "config.toml").write_text('model = "helper:Agent"\n[[protocol]]\nname = "test:first"')
    assert cli(f"train config.toml {SMALL}")[0] == 0


def test_a_fit_imports_no_model_that_it_names(cli, home, new_process):
    fit = torchsr.load(shutil.copytree(ROOT / "tests/stored/format1/choices", home / "sent"))
    fit.fits["sr-td+helper:Agent"] = fit.fits["sr-td"]
    fit.save()
    status, _, error = cli("analyse sent")
    assert status == 2 and "--trust" in error and not (home / "imported").exists()


@pytest.mark.promise
def test_ones_own_fit_needs_no_flag(home, new_process):
    (home / "data.csv").write_text("action,reward\n" + "0,1\n1,0\n" * 5)
    torchsr.fit_choices("data.csv", models="helper:Agent", starts=1, backend="torch", out="fit", progress=False)
    new_process()
    assert torchsr.load("fit").model("helper:Agent").name == "helper:Agent"


def test_the_working_folder_is_searched_only_for_a_module_that_is_named(cli, home, new_process, monkeypatch):
    """Libraries try optional imports, which a sent folder could answer."""
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", str(home))])
    config = shutil.copytree(ROOT / "tests/stored/format1/sr-td", home / "sent") / "config.toml"
    edit(config, lambda table: table.update(models={"numpy:ndarray": {}}))
    assert cli("train sent/config.toml")[0] == 0 and "" not in sys.path
    cli(f"train --model random {SMALL} --env gym:helper:FrozenLake-v1")
    assert (home / "imported").exists()
