"""The examples and the documented snippets of a release still run, word for word."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
import torch

import torchsr
from tests.helpers import ROOM
from torchsr.benchmarks.rooms import room_walk

pytestmark = pytest.mark.promise

RELEASE = Path(__file__).with_name("765cd15")
_, *parts = re.split(r"(?m)^## (\S+)\n", (RELEASE / "snippets.txt").read_text("utf-8"))
PAGES = dict(zip(parts[::2], parts[1::2], strict=True))
GUIDES = ("extending", "fit-your-animals", "learn-a-graph", "run-an-experiment")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("torchsr ")]
    return [" ".join(shlex.split(line, comments=True)[1:]) for line in lines]


@pytest.fixture
def desk(home, monkeypatch):
    """The files that the snippets name, and that release's examples in place of today's."""
    shutil.copytree(RELEASE, home, dirs_exist_ok=True)
    monkeypatch.syspath_prepend(home)
    for module in ("my_model", "my_world"):
        monkeypatch.setitem(sys.modules, module, None)
        del sys.modules[module]
    for name in ("my-maze.txt", "detour.txt"):
        (home / name).write_text(ROOM)
    for name in ("walk.csv", "new.csv", "my-sequences.csv"):
        room_walk(0, 1500, 3, 3, 3).save(home / name)
    (home / "my-rats.csv").write_text("subject,trial,row,col\na,1,0,0\na,1,0,1\na,1,0,2\n")
    for name in ("my-features.csv", "sessions.csv"):
        (home / name).write_text("animal,heading,size\n" + "".join(f"1,{n % 3},{n % 7}.5\n" for n in range(30)))
    return home


@pytest.mark.usefixtures("desk")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_its_python_runs(page):
    names = {"__name__": "manual", "torchsr": torchsr, "model": torchsr.CSCG(3, 4, 2)}
    names |= {"symbol": torch.tensor([1]), "precision": torch.ones(1)}
    given = set(names)
    for program in blocks(page, "python"):
        exec(program, names)
    for name in names.keys() - given:
        if isinstance(names[name], torch.Tensor):
            assert names[name].numpy().size and names[name].isfinite().all(), name  # which has no gradient


@pytest.mark.usefixtures("desk")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_its_configs_run(page):
    for text in blocks(page, "toml"):
        assert torchsr.train(tomllib.loads(text), agents=2, steps=20, backend="torch").results["steps"] == 20


@pytest.mark.parametrize("page", GUIDES)
def test_its_guides_run(cli, desk, page):
    for name, content in re.findall(r"Saved as `([\w.]+)`:\n\n```\w+\n(.*?)```", PAGES[page], re.DOTALL):
        (desk / name).write_text(content)
    assert commands(page)
    for command in commands(page):
        status, _, error = cli(command)
        assert status == 0, error


class Began(BaseException):
    pass


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page) and page not in GUIDES])
def test_its_other_commands_are_accepted(cli, desk, monkeypatch, page):
    """Some take hours, so each is stopped when it has passed all its checks and claims its folder."""

    def lock(folder):
        raise Began

    torchsr.train(env="room.txt", agents=2, steps=5, backend="torch", out="RUN")
    monkeypatch.setattr("torchsr.trainers.store.folder._locked", lock)  # some modules keep `claim` by name
    for command in commands(page):
        with pytest.raises(Began):
            pytest.fail(f"{command}: {cli(command)}")
