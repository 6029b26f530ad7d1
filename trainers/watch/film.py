"""Laying agents' shots side by side, as a GIF."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from torchsr.trainers.figures.frames import INK, cell_pixels, font, paint, paint_map
from torchsr.trainers.figures.palette import looks_of
from torchsr.trainers.watch.shots import Take

SIDE, GAP, HEAD, FOOT, NARROWEST = 160, 10, 22, 20, 230  # in pixels
MILLISECONDS, LAST_MILLISECONDS, TRAIL = 140, 1200, 60


class Tile(NamedTuple):
    title: str
    colour: str
    take: Take


def tiles_of(model: str, takes: Sequence[Take]) -> list[Tile]:
    colour = looks_of([model])[model]["color"]
    return [Tile(model + f", agent {k}" * (len(takes) > 1), colour, take) for k, take in enumerate(takes)]


def _limits(take: Take) -> tuple[float, float]:
    """One scale serves the whole film."""
    finite = [shot.mind[np.isfinite(shot.mind)] for shot in take.shots if shot.mind is not None]
    low = min((float(values.min(initial=0)) for values in finite), default=0)
    high = max((float(values.max(initial=low)) for values in finite), default=0)
    return low, high if high > low else low + 1


def _frames(tile: Tile, side: int) -> Iterator[Image.Image]:
    limits, trail, blank = _limits(tile.take), list[tuple[float, float]](), None
    for shot in tile.take.shots:
        panels = {}
        if shot.sketch:
            trail = [*trail[-TRAIL:], shot.sketch.agent] if shot.sketch.agent else []
            panels[tile.title] = paint(shot.sketch, side, tile.colour, trail)
        if shot.view is not None:
            cell = cell_pixels(shot.view.shape, side)
            panels["view" if panels else tile.title] = Image.fromarray(shot.view.repeat(cell, 0).repeat(cell, 1))
        if shot.mind is not None:
            panels[str(tile.take.shows) if panels else tile.title] = paint_map(shot.mind, limits, side, shot.walls)
        if blank is None:
            widths = [max(panel.width, int(font(12).getlength(name))) + GAP for name, panel in panels.items()]
            lefts, height = list(itertools.accumulate([GAP, *widths])), max(panel.height for panel in panels.values())
            blank = Image.new("RGB", (max(lefts[-1], NARROWEST), HEAD + height + FOOT + GAP // 2), "white")
            for name, left in zip(panels, lefts, strict=False):
                ImageDraw.Draw(blank).text((left, HEAD - 5), name, INK, font(12), anchor="ls")
        frame = blank.copy()
        for panel, left in zip(panels.values(), lefts, strict=False):
            frame.paste(panel, (left, HEAD))
        words = [f"episode {shot.episode}", f"step {shot.steps}", f"return {shot.total_reward:.3g}"]
        words += [shot.sketch.note] if shot.sketch and shot.sketch.note else []
        ImageDraw.Draw(frame).text((GAP, HEAD + height + 4), ", ".join(words), INK, font(10))
        trail = [] if shot.ended else trail
        yield frame


def _joined(tiles: Sequence[Tile], columns: int, side: int) -> Iterator[Image.Image]:
    """An agent that ended fewer episodes has fewer shots, and stays in its last."""
    shown: list[Image.Image] = []
    for frames in itertools.zip_longest(*(_frames(tile, side) for tile in tiles)):
        shown = [frame or shown[number] for number, frame in enumerate(frames)]
        width, height = np.max([frame.size for frame in shown], 0).tolist()
        sheet = Image.new("RGB", (columns * width, -(-len(shown) // columns) * height), "white")
        for number, frame in enumerate(shown):
            sheet.paste(frame, (number % columns * width, number // columns * height))
        yield sheet


def write_gif(path: Path, tiles: Sequence[Tile], columns: int, side: int = SIDE) -> None:
    frames = (frame.quantize(method=Image.Quantize.FASTOCTREE) for frame in _joined(tiles, columns, side))
    durations = [MILLISECONDS] * (max(len(tile.take.shots) for tile in tiles) - 1) + [LAST_MILLISECONDS]
    next(frames).save(
        path,
        "GIF",
        save_all=True,
        append_images=frames,
        duration=durations if len(durations) > 1 else LAST_MILLISECONDS,
        loop=0,
        optimize=False,
    )
