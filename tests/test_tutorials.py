"""The tutorials run as written and show what they say, and the site lists every page and public name."""

import importlib
import math
import re
import runpy

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsr
from tests.helpers import ROOT

DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
PUBLIC = ["torchsr", *(f"torchsr.{name}" for name in torchsr._MODULES)]


def without_numbers(text):
    return {" ".join(re.sub(r"\d+(\.\d+)?", "0", line).split()) for line in text.splitlines()}


@pytest.fixture
def script():
    return runpy.run_path(str(DOCS / "make_pictures.py"))


@pytest.fixture
def follow(script, cli, capsys):
    """Follow a page, check that it makes the pictures and the output that it shows, and return its names."""
    printed = []

    def command(arguments):
        printed.append(capsys.readouterr().out)
        status, output, error = cli(" ".join(arguments))
        assert status == 0, error
        printed.append(output)

    def run(name):
        page = DOCS / "tutorials" / f"{name}.md"
        names, text = script["follow"](page, command), page.read_text("utf-8")
        pictures = script["pictures"](page)
        assert len(pictures) >= 3
        for shown, made in pictures.items():
            with Image.open(page.parent / shown) as old, Image.open(made) as new:
                assert new.size == old.size and np.asarray(new.convert("L")).std() > 10, shown
        outputs = "".join(re.findall(r"```\n\n(?:It ends .*\n\n)?```text\n([^`]*)```", text))
        assert outputs and without_numbers(outputs) <= without_numbers("".join(printed) + capsys.readouterr().out)
        return names

    return run


@pytest.mark.promise
def test_the_successor_representation_by_hand(follow, script, home):
    names = follow("successor")
    lengths = names["lengths"]
    assert lengths[0] > 100 and lengths.min() == 20 and np.median(lengths[-20:]) < 28
    assert names["mean"] < 0.04 < names["one"] < 0.15
    fields = names["arena"].to_grid(names["explorer"].successors(), dim=(1, 2)).mean(0).numpy()
    assert fields[46, 48] > 10 * fields[50, 48]  # both are two cells away, but the second is behind a wall
    assert fields[26, 27] == pytest.approx(fields[28, 27], rel=0.3)  # either side of a door
    script["draw_strip"](names, home / "readme.png")
    with Image.open(DOCS / "readme.png") as old, Image.open("readme.png") as new:
        assert new.size == old.size


@pytest.mark.promise
def test_the_population_and_its_sweep(follow, home):
    names, text = follow("population"), (DOCS / "tutorials/population.md").read_text("utf-8")
    assert torchsr.load("first").results["metrics"]["final_steps"] < 30
    steps = names["sweep"].pivot(index="model.epsilon", columns="model.gamma", values="final_steps")
    assert steps[0.8].is_monotonic_increasing and steps[0.9].is_monotonic_increasing and steps[0.95].idxmin() != 0.05
    assert names["episodes"].groupby("setting")["steps"].mean().tolist() == pytest.approx(names["sweep"]["steps"])
    assert (names["early"].groupby("agent").size() == 50).all()
    assert (names["curves"].iloc[-1] > names["curves"].iloc[0] + 0.4).all()

    for file in re.findall(r"^\| `([^`]+)` \|", text, re.MULTILINE):
        assert (home / "first" / file).exists(), file
    tags = EventAccumulator("grid").Reload().Tags()
    for tab, kind in ("Scalars", "scalars"), ("Images", "images"), ("HParams", "scalars"):
        listed = re.findall(r"`(.*?)`", "".join(re.findall(rf"^\| {tab} \|(.*?)\|", text, re.MULTILINE)))
        assert listed and set(listed) <= set(tags[kind])


@pytest.mark.promise
def test_the_memory_for_your_own_sequences(follow):
    names, guess = follow("memory"), math.log(2) / 5
    surprise, held_out, fit = names["surprise"], names["held_out"], names["fit"]
    assert len({len(session) for session in held_out}) > 1
    assert surprise(names["chain"], held_out).item() == pytest.approx(2 * guess, abs=0.01)
    assert surprise(names["clones"], held_out).item() == pytest.approx(guess, abs=0.015)
    assert torch.stack(names["history"])[-1].median() < guess + 0.04
    events = [fit.labels.observations[symbol] for symbol in fit.graph().symbols]
    assert [events.count(event) for event in ("corridor", "junction", "left", "right")] == [2, 2, 1, 1]


@pytest.mark.promise
def test_the_front_pages_program_runs(script, home):
    script["follow"](DOCS / "index.md")
    assert (home / "values.png").exists()


def test_the_reference_lists_every_public_name_once_and_nothing_else():
    text = "".join(page.read_text("utf-8") for page in sorted((DOCS / "api").glob("*.md")))
    listed, public = re.findall(r"^::: (\S+)", text, re.MULTILINE), set()
    for home in map(importlib.import_module, PUBLIC):
        for name in home.__all__:
            if home is not torchsr and name in torchsr.__all__ and getattr(home, name) is getattr(torchsr, name):
                assert f"`{home.__name__}.{name}`" in text  # a second name is only mentioned
            else:
                public.add(f"{home.__name__}.{name}")
    assert sorted(listed) == sorted(public)


def test_the_navigation_lists_every_page():
    listed = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(page.relative_to(DOCS).as_posix() for page in PAGES)


def test_links_stay_within_the_site():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            path = (page.parent / target).resolve()
            assert path.exists() and path.is_relative_to(DOCS.resolve()), f"{page.name}: {target}"
