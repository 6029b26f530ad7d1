"""Painting sketches and maps as pixels. Matplotlib would take longer over one frame than this does over a film."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import get_data_path
from matplotlib.colors import to_rgb
from PIL import Image, ImageDraw, ImageFont

from torchsr.core.sketch import FLOOR, OUTSIDE, Line, Sketch, Thing
from torchsr.trainers.figures.palette import BLUE, CATEGORIES, COLOURS, GREEN, ORANGE, PURPLE, VERMILION

FINE = 2  # shapes are drawn so many times as large and then shrunk, which smooths their edges
INK, FAINT = "#222222", "#999999"
FILLS = {"goal": "#a6ddcb", "reward": "#f0e442", "danger": VERMILION, "object": PURPLE}
OUTLINES = {"goal": GREEN, "reward": ORANGE, "seen": INK}
_TINTS = [0.55 + 0.45 * np.array(CATEGORIES(number)[:3]) for number in range(CATEGORIES.N)]
GROUNDS = (255 * np.array([to_rgb("white"), to_rgb("#555555"), to_rgb("#eeeeee"), *_TINTS])).astype(np.uint8)


@functools.cache
def font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), size)


def cell_pixels(shape: Sequence[int], side: int) -> int:
    """Return the size of a cell at which a grid comes nearest to ``side``. A narrow one may be twice as long."""
    return max(min(2 * side // max(shape), round(side / math.sqrt(shape[0] * shape[1])), side // 4), 1)


class _Pen:
    """Draws in cells."""

    def __init__(self, image: Image.Image, cell: int) -> None:
        self.draw, self.cell = ImageDraw.Draw(image), cell

    def point(self, row: float, column: float) -> tuple[float, float]:
        return (column + 0.5) * self.cell, (row + 0.5) * self.cell

    def box(self, row: float, column: float, size: float) -> tuple[float, float, float, float]:
        (x, y), reach = self.point(row, column), max(size * self.cell / 2, 2 * FINE)
        return x - reach, y - reach, x + reach - 1, y + reach - 1

    def lines(self, lines: Sequence[Line], colour: str, width: int) -> None:
        for line in lines:
            self.draw.line([self.point(*line[:2]), self.point(*line[2:])], colour, width * FINE)

    def thing(self, thing: Thing) -> None:
        shape = self.draw.rectangle if thing.kind in ("start", "goal") else self.draw.ellipse
        if thing.kind != "start":
            shape(self.box(*thing[1:4]), FILLS.get(thing.kind), OUTLINES.get(thing.kind), FINE)
        size = int(min(self.cell * thing.size * min(0.7, 1.4 / max(len(thing.label), 1)), 16 * FINE))
        if thing.label and size >= 6 * FINE:
            self.draw.text(self.point(thing.row, thing.column), thing.label, INK, font(size), anchor="mm")

    def agent(self, row: float, column: float, size: float, heading: float | None, colour: str) -> None:
        if heading is None:
            self.draw.ellipse(self.box(row, column, size), colour, "white", FINE)
            return
        angles = heading + np.radians([0, 135, 225])
        corners = zip(row - 0.6 * size * np.cos(angles), column + 0.6 * size * np.sin(angles), strict=True)
        self.draw.polygon([self.point(*corner) for corner in corners], colour)


def paint(sketch: Sketch, side: int, colour: str = BLUE, trail: Sequence[tuple[float, float]] = ()) -> Image.Image:
    """Return a world about ``side`` pixels across, with the agent and the way that it came in one colour."""
    ground = np.asarray(sketch.ground)
    ground = np.where(ground > FLOOR, 1 + (ground - 1) % len(_TINTS), ground)
    cell = FINE * cell_pixels(ground.shape, side)
    size = ground.shape[1] * cell, len(ground) * cell
    image = tiles = Image.fromarray(GROUNDS[ground - OUTSIDE]).resize(size, Image.Resampling.NEAREST)
    if sketch.links:
        _Pen(image := tiles.copy(), cell).lines(sketch.links, FAINT, 1)
        image.paste(tiles, mask=Image.fromarray(ground > OUTSIDE).resize(size, Image.Resampling.NEAREST))
    pen = _Pen(image, cell)
    for thing in sketch.things:
        pen.thing(thing)
    pen.lines(sketch.walls, INK, 3)
    if len(trail) > 1:
        pen.draw.line([pen.point(*place) for place in trail], colour, 2 * FINE, joint="curve")
    if sketch.agent is not None:
        pen.agent(*sketch.agent, sketch.agent_size, sketch.heading, colour)
    return image.reduce(FINE)


def paint_map(values: np.ndarray, limits: tuple[float, float], side: int, walls: Sequence[Line] = ()) -> Image.Image:
    """Return [row, column] as colours, with a colour bar on the right."""
    (low, high), cell = limits, cell_pixels(values.shape, side)
    size = values.shape[1] * cell, len(values) * cell
    colours = COLOURS((values - low) / ((high - low) or 1), bytes=True)[..., :3]
    bar = _colour_bar(low, high, max(size[1], 40))
    image = Image.new("RGB", (size[0] + bar.width, bar.height), "white")
    image.paste(Image.fromarray(colours).resize(size, Image.Resampling.NEAREST))
    _Pen(image, cell).lines(walls, "white", 1)
    image.paste(bar, (size[0], 0))
    return image


@functools.lru_cache(64)
def _colour_bar(low: float, high: float, height: int) -> Image.Image:
    labels = [f"{value:,.0f}" if 100 <= abs(value) < 1e6 else f"{value:.2g}" for value in (high, low)]
    image = Image.new("RGB", (16 + math.ceil(max(map(font(10).getlength, labels))), height), "white")
    image.paste(Image.fromarray(COLOURS(np.linspace(1, 0, height)[:, None].repeat(8, 1), bytes=True)[..., :3]), (4, 0))
    for label, y, anchor in zip(labels, (0, height), ("lt", "lb"), strict=True):
        ImageDraw.Draw(image).text((15, y), label, INK, font(10), anchor=anchor)
    return image
