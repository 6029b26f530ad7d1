"""The manual stays true."""

import re
import runpy
import shlex
import shutil
import tomllib

import pytest
import torch

import torchsr
from tests.helpers import ROOM, ROOT
from torchsr.benchmarks.rooms import room_walk

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONFIGS = [text for page in PAGES for text in re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]


@pytest.mark.parametrize("name", ["settings", pytest.param("pairings", marks=pytest.mark.slow)])
def test_a_generated_page_is_current(name):
    page = runpy.run_path(str(ROOT / f"docs/make_{name}.py"))["page"]()
    assert (ROOT / f"docs/{name}.md").read_text("utf-8") == page, f"run python docs/make_{name}.py"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda example: example.name)
def test_the_manual_shows_each_example_as_it_is(example):
    shown = f'```python title="{example.name}"\n{example.read_text("utf-8")}```'
    assert any(shown in page.read_text("utf-8") for page in PAGES)


@pytest.mark.promise
@pytest.mark.parametrize("page", ["README.md", "docs/modules.md"])
def test_the_modules_by_hand_run_and_write_nothing(home, page):
    names, programs = {}, re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    for program in programs:
        exec(program, names)
    assert len(programs[0].splitlines()) <= 10
    assert names["agent"].values().max() > 0 and [path.name for path in home.iterdir()] == ["room.txt"]


@pytest.mark.parametrize("text", CONFIGS, ids=range(len(CONFIGS)))
def test_every_config_in_the_manual_runs(home, text):
    for name in ("my-maze.txt", "detour.txt"):
        (home / name).write_text(ROOM)
    assert torchsr.train(tomllib.loads(text), agents=2, steps=20, backend="torch").results["steps"] == 20


def test_the_python_on_the_page_of_graphs_runs(home):
    for name in ("walk.csv", "new.csv"):
        room_walk(0, 1500, 3, 3, 3).save(home / name)
    names = {
        "torchsr": torchsr,
        "model": torchsr.CSCG(3, 4, 2),
        "symbol": torch.tensor([1]),
        "precision": torch.ones(1),
    }
    for program in re.findall(r"```python\n(.*?)```", (ROOT / "docs/graphs.md").read_text("utf-8"), re.DOTALL):
        exec(program, names)
    assert len(names["states"]) == 1500 and names["posterior"].shape == (1, 64)


def test_the_python_on_the_page_of_memories_runs(home):
    names = {"__name__": "manual"}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/memories.md").read_text("utf-8"), re.DOTALL)[0], names)
    assert names["run"].results["steps"] == 100 and names["run"].values().shape == (4, 12)


def test_the_python_on_the_page_of_tables_runs(home):
    names = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / "docs/tables.md").read_text("utf-8"), re.DOTALL)[0], names)
    assert names["fit"].results["rows"] == {"read": 4, "used": 3, "left_out": {"with a missed response": 1}}


@pytest.mark.parametrize(
    ("page", "name", "shape"),
    [
        ("ddc", "features", (1, 50, 20, 100)),
        ("contexts", "ratios", (2, 100)),
        ("gymnasium", "frames", (64, 50, 36)),
        ("gymnasium", "images", (1024, 7, 7, 3)),
    ],
)
def test_the_python_on_the_other_pages_runs(home, page, name, shape):
    names = {}
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / f"docs/{page}.md").read_text("utf-8"), re.DOTALL)
    exec(next(block for block in blocks if name in block), names)
    assert names[name].shape == shape and torch.as_tensor(names[name]).isfinite().all()


@pytest.mark.parametrize(
    "guide",
    [
        "learn-a-graph",
        "tables",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("fit-your-animals", "run-an-experiment", "extending", "kernels")
        ),
    ],
)
def test_a_guides_commands_run(cli, home, guide):
    text = (ROOT / f"docs/{guide}.md").read_text("utf-8")
    shutil.copytree(ROOT / "examples", home, dirs_exist_ok=True)
    for name, content in re.findall(r"as `([\w.]+)`[^`]*```\w+\n(.*?)```", text, re.DOTALL):
        (home / name).write_text(content)
    commands = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines()
    assert len(commands) > 1
    for command in commands:
        status, _, error = cli(" ".join(shlex.split(command)[1:]))
        assert status == 0, error
