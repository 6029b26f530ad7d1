"""Drawing. Figures are made without pyplot, so no screen is needed and a user's own plots are left alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from PIL import Image

from torchsr.envs.maze_text import MOVES
from torchsr.trainers.curves import Point
from torchsr.trainers.maps import Maps, ValueMap

COLOURS = colormaps["viridis"].with_extremes(bad="0.85")
ARROW: dict[str, Any] = {"scale": 1.8, "width": 0.09, "headlength": 3, "headaxislength": 3, "color": "white"}


def new_figure(rows: int, columns: int, width: float = 3.2, height: float = 3.0) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, folder: Path, name: str) -> Path:
    path = folder / "figures" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    return path


def pixels_saved(figure: Figure, folder: Path, name: str) -> np.ndarray:
    """Save a figure, and return it as [row, column, RGB] bytes without drawing it again."""
    with Image.open(save(figure, folder, name)) as image:
        return np.asarray(image.convert("RGB"))


def to_pixels(image: np.ndarray) -> np.ndarray:
    """Colour a map and enlarge it, as [row, column, RGB] bytes."""
    low, high = np.nanmin(image), np.nanmax(image)
    pixels, zoom = COLOURS((image - low) / ((high - low) or 1), bytes=True)[..., :3], max(160 // max(image.shape), 1)
    return np.asarray(pixels).repeat(zoom, 0).repeat(zoom, 1)


def draw_image(axes: Axes, image: np.ndarray, title: str) -> AxesImage:
    axes.set(title=title, xticks=[], yticks=[])
    low, high = min(np.nanmin(image), 0), np.nanmax(image)
    return axes.imshow(
        image,
        cmap=COLOURS,
        vmin=low,
        vmax=high if high > low else low + 1,
        aspect="equal" if len(image) > 1 else 1 + image.size / 16,
    )


def draw_value_map(axes: Axes, value: ValueMap, title: str) -> None:
    """Draw values as colour, the implied policy as arrows, and the starts and goals as letters."""
    axes.figure.colorbar(draw_image(axes, value.values, title), shrink=0.7)
    axes.plot(value.walls[:, ::2].T, value.walls[:, 1::2].T, color="white", scalex=False, scaley=False)
    rows, columns = np.nonzero(value.arrows >= 0)
    if len(rows) and max(value.values.shape) <= 64:
        down, right = MOVES[value.arrows[rows, columns]].T
        axes.quiver(columns, rows, right, down, angles="xy", units="xy", scale_units="xy", pivot="middle", **ARROW)
    for (row, column), mark in value.marks.items():
        axes.text(column - 0.48, row - 0.48, mark, color="red", weight="bold", size="small", va="top")


def draw_run(folder: Path, title: str, curve: Sequence[Point], maps: Maps | None) -> None:
    """Write a training run's figures."""
    title = title.replace("$", r"\$")
    figure, axes = new_figure(1, 2, 4.5, 3.4)
    shown = [point for point in curve if "steps/mean" in point.scalars]
    steps = [point.step for point in shown]
    for panel, name in zip(axes[0], ("steps", "return"), strict=True):
        mean, low, high = ([point.scalars[f"{name}/{part}"] for point in shown] for part in ("mean", "q10", "q90"))
        panel.fill_between(steps, low, high, alpha=0.25, linewidth=0, label="10% to 90% of agents")
        panel.plot(steps, mean, label="mean", marker="." if len(shown) < 10 else "")
        panel.set(xlabel="steps per agent", ylabel=f"{name} per episode")
    if shown:
        axes[0, 0].set_yscale("log")
        axes[0, 0].legend(frameon=False)
    figure.suptitle(title if shown else f"{title}: no episode has ended")
    save(figure, folder, "learning")
    if maps is None:
        return
    figure, axes = new_figure(1, 1, 5.4, 4.8)
    draw_value_map(axes[0, 0], maps.value, f"{title}\nmedian value of {maps.agents} agent(s)")
    save(figure, folder, "values")
    if maps.fields:
        figure, axes = new_figure(2, 4, 2.4, 2.4)
        for panel in axes.flat[len(maps.fields) :]:
            panel.set_axis_off()
        for panel, (state, field) in zip(axes.flat, maps.fields.items(), strict=False):
            draw_image(panel, field, f"state {state}")
        figure.suptitle(f"{title}: successor fields, mean of {maps.agents} agent(s)")
        save(figure, folder, "sr_fields")
