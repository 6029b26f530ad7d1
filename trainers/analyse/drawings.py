"""The pictures of the read-outs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsr.analysis import grids
from torchsr.core.geometry import FloorPlan
from torchsr.trainers import figures
from torchsr.trainers.analyse.readouts import PER_UNIT, Arrays
from torchsr.trainers.figures.maps import draw_plan

SHOWN = 8
COLOURS = figures.COLOURS.with_extremes(bad="white")
WALLS = (0.85, 0.85, 0.85, 1.0)  # as in a run's maps


class _Row(NamedTuple):
    label: str
    images: Sequence[np.ndarray] | np.ndarray
    titles: list[str]
    of_places: bool = True


def _spread(items: np.ndarray, count: int = SHOWN) -> np.ndarray:
    return np.asarray(items[np.unique(np.linspace(0, len(items) - 1, count).astype(int))])


def _draw_row(panels: np.ndarray, row: _Row, plan: FloorPlan | None) -> None:
    """A place from which nothing was recorded is white. That includes a goal, since reaching one ends the episode."""
    for panel in panels[len(row.images) :]:
        panel.set_axis_off()
    for panel, image, title in zip(panels, row.images, row.titles, strict=False):
        aspect = "equal" if len(image) > 1 else "auto"
        figures.add_colour_bar(panel.imshow(image, cmap=COLOURS, aspect=aspect))
        if plan and row.of_places:
            panel.imshow(((plan.states.numpy() < 0) & np.isnan(image))[..., None] * WALLS, aspect=aspect)
            draw_plan(panel, plan)
        panel.set(xticks=[], yticks=[])
        panel.set_title(title, size="small")
    panels[0].set_ylabel(row.label)


def _correlograms(images: Sequence[np.ndarray] | np.ndarray) -> list[_Row]:
    """Return their row, unless the world is too small or too narrow to give any a grid score."""
    correlograms = [grids.autocorrelogram(image) for image in images if min(image.shape) > 1]
    scores = np.array([grids.grid_score(image) for image in correlograms])
    titles = ["" if np.isnan(score) else f"grid score {score:.2f}" for score in scores]
    return [_Row("autocorrelograms", correlograms, titles, False)] * any(titles)


def draw_maps(name: str, found: Arrays, plan: FloorPlan | None) -> Figure:
    """Show units spread over the more informative half of those that are active."""
    maps, information = found["rate_maps"], found["spatial_information"]
    active = np.flatnonzero(np.nanmax(maps, (1, 2)) >= 0.05 * np.nanmax(maps))
    order = active[np.argsort(-information[active])]
    units = _spread(order[: len(order) // 2 + 1]) if len(order) else np.zeros(1, dtype=int)
    names = [f"state {found['unit_states'][k]}" if "unit_states" in found else f"unit {k}" for k in units]
    titles = [f"{own}: {information[k]:.1f} bits" for own, k in zip(names, units, strict=True)]
    rows = [_Row("rate maps", maps[units], titles), *_correlograms(maps[units])]
    if "eigenvectors" in found:
        chosen = _spread(np.arange(len(found["eigenvectors"])))
        vectors = found["eigenvectors"][chosen]
        rows += [_Row("SR eigenvectors", vectors, [f"vector {k}" for k in chosen]), *_correlograms(vectors)]
    drawing, axes = figures.new_figure(len(rows), SHOWN, 2.0, 1.9)
    for panels, row in zip(axes, rows, strict=True):
        _draw_row(panels, row, plan)
    drawing.suptitle(name, parse_math=False)
    return drawing


def _matrix(panel: Axes, matrix: np.ndarray, title: str) -> None:
    panel.figure.colorbar(panel.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    panel.set_title(title, size="medium")
    panel.locator_params(integer=True, min_n_ticks=1)


def draw_population(sessions: list[Arrays], similarity: np.ndarray) -> Figure:
    drawing, axes = figures.new_figure(2, 4, 3.1, 2.8)
    for panel, name in zip(axes.flat, PER_UNIT, strict=False):
        values = np.concatenate([found[name][found["field_size"] > 0] for found in sessions]).astype(float)
        panel.hist(values[~np.isnan(values)].round(6), 24)
        panel.set(xlabel=name.replace("_", " "), ylabel="active units")
        if np.isnan(values).all():
            panel.set(xticks=[], yticks=[])
            panel.text(0.5, 0.5, "not defined here", ha="center", va="center", transform=panel.transAxes)
    if "population_correlation" in sessions[0]:
        seen = sessions[0]["visits"].ravel() > 0
        alike, ticks = sessions[0]["population_correlation"][np.ix_(seen, seen)], _spread(np.arange(seen.sum()), 6)
        _matrix(axes[1, 2], alike, "population vectors,\nplace by place")
        axes[1, 2].set_xticks(ticks, np.flatnonzero(seen)[ticks])
        axes[1, 2].set_yticks(ticks, np.flatnonzero(seen)[ticks])
        _matrix(axes[1, 3], similarity, "representational similarity,\nsession by session")
    return drawing
