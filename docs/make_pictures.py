"""Draw the manual's pictures by following its pages: python docs/make_pictures.py

It also shows what the tutorials print, to compare with their text.
"""

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from PIL import Image

import torchsr

DOCS = Path(__file__).resolve().parent
TUTORIALS = DOCS / "tutorials"


def run_command(arguments: list[str]) -> None:
    subprocess.run([sys.executable, "-m", "torchsr", *arguments], check=True)


def follow(page: Path, command: Callable[[list[str]], None] = run_command) -> dict[str, Any]:
    """Do in the working folder what a page tells its reader to do, and return the names that its Python defines.

    Of the shell commands only ``torchsr`` is run, since TensorBoard is a server and would not return.
    """
    text, names = page.read_text("utf-8"), dict[str, Any]()
    plt.switch_backend("agg")
    for name, content in re.findall(r"Save [^`]*as\s`([\w.]+)`:\s+```\w+\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content)
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
            plt.close("all")
        elif language == "sh":
            for program, *arguments in map(shlex.split, block.replace("\\\n", "").splitlines()):
                if program == "torchsr":
                    command(arguments)
    return names


def pictures(page: Path) -> dict[str, Path]:
    """Return where following a page leaves each picture that it shows. RUN-NAME.png may be a figure of the run RUN."""
    shown = re.findall(r"!\[[^]]*]\((.*?)\)", page.read_text("utf-8"))
    return {name: Path(name if Path(name).exists() else name.replace("-", "/figures/", 1)) for name in shown}


def save_small(source: Path, target: Path) -> None:
    with Image.open(source) as image:
        image.convert("RGB").save(target, optimize=True)


def draw_strip(names: dict[str, Any], target: Path) -> None:
    """Draw the agents of the first tutorial side by side."""
    arena, explorer = names["arena"], names["explorer"]
    figure, axes = plt.subplots(1, 5, figsize=(13, 2.95), layout="constrained")
    torchsr.plot.value_map(names["env"], names["agent"], axes[0])
    torchsr.plot.sr_fields(arena, explorer, axes[1:4], states=[24, 27, 72])
    torchsr.plot.eigenvectors(arena, explorer, [*plt.subplots(1, 9)[1], axes[4]])  # only the last is kept
    titles = ["value and best move", "place field", "place field at a door", "place field in a corner", "eigenvector"]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title)
        if colour_bar := panel.images[0].colorbar:
            colour_bar.remove()
    figure.savefig("strip.png", dpi=110)
    plt.close("all")
    save_small(Path("strip.png"), target)


def draw_experiments() -> None:
    """Film the README's detour, and draw the reversal with which the page of tasks opens."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        torchsr.compare("q-learning,sr-td,sr-mb", "russek2017-detour", agents=1, out="detour")
        torchsr.watch("detour", steps=50, out=DOCS / "detour.gif")
        follow(DOCS / "tasks.md")
        save_small(Path("serial/figures/by_episode.png"), DOCS / "serial-by_episode.png")


def main() -> None:
    draw_experiments()
    for page in sorted(TUTORIALS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            print(f"# {page.name}", flush=True)
            names = follow(page)
            for name, source in pictures(page).items():
                save_small(source, TUTORIALS / name)
            if page.stem == "successor":
                draw_strip(names, DOCS / "readme.png")


if __name__ == "__main__":
    main()
