"""The results of a run whose settings are lists, setting by setting."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.core.sweep import Sweep, value_of
from torchsr.trainers import figures
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.metrics.curves import EDGES, MEASURES
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.tables import write_csv

MOST_SETTINGS, MOST_SESSIONS, MOST_TICKS = 10_000, 1000, 40


def setting_count(config: Config) -> int:
    """Return G, where agent k has setting k mod G; 0 if there is no sweep, or one too large to report."""
    count = max((sweep.stride * len(sweep.values) for sweep in config.sweeps().values()), default=0)
    return count if 1 < count <= MOST_SETTINGS else 0


def _values(sweep: Sweep[Any], count: int) -> list[Any]:
    """A maze is known by its place in its list."""
    names = {maze: f"maze {place}" for place, maze in enumerate(sweep.values) if "\n" in str(maze)}
    return [names.get(value, value) for value in (value_of(sweep, setting) for setting in range(count))]


def _metrics(sums: np.ndarray, agents: int, clock: int) -> dict[str, np.ndarray]:
    """As ``curves.metrics``, from [window, setting, episodes and measures]. NaN where no episode ended."""
    late = np.minimum(EDGES[: len(sums)], clock) > 0.9 * clock
    found = {"episodes": sums[..., 0].sum(0) / agents}
    for prefix, part in (("", sums.sum(0)), ("final_", sums[late].sum(0))):
        means = part[:, 1:] / np.where(part[:, :1] > 0, part[:, :1], np.nan)
        found |= {prefix + name: column for name, column in zip(MEASURES, means.T, strict=True)}
    return found


def _draw(folder: Path, keys: dict[str, list[Any]], metrics: dict[str, np.ndarray]) -> np.ndarray:
    """Draw a heat map for each pair of the first three keys, averaged over the others; or else each key alone."""
    levels = {key: list(dict.fromkeys(values)) for key, values in keys.items()}
    places = {
        key: np.array([levels[key].index(value) for value in keys[key]])
        for key in levels
        if len(levels[key]) <= MOST_TICKS
    }
    views: list[tuple[str, ...]] = [*itertools.combinations(list(places)[:3], 2)] or [(key,) for key in list(keys)[:3]]
    drawing, axes = figures.new_figure(len(views), 2, 5, 3.8)
    for row, view in zip(axes, views, strict=True):
        for panel, name in zip(row, ("final_steps", "final_return"), strict=True):
            values, title = metrics[name], f"{name.removeprefix('final_')} per episode, in the last tenth"
            if len(view) == 1:
                panel.plot(keys[view[0]], values, "o", markersize=4)
                panel.set(xlabel=view[0], title=title)
                continue
            sums = np.zeros((2, *(len(levels[key]) for key in view)))
            for total, part in zip(sums, (np.nan_to_num(values), ~np.isnan(values)), strict=True):
                np.add.at(total, tuple(places[key] for key in view), part)
            drawing.colorbar(
                panel.imshow(sums[0] / np.where(sums[1], sums[1], np.nan), cmap=figures.COLOURS, aspect="auto")
            )
            down, across = (
                [f"{level:.4g}" if isinstance(level, float) else str(level) for level in levels[key]] for key in view
            )
            panel.set_yticks(range(len(down)), down)
            panel.set_xticks(range(len(across)), across, rotation=45 * (len(across) > 6))
            panel.set(ylabel=view[0], xlabel=view[1], title=title)
    return figures.pixels_saved(drawing, folder, "sweep")


def write_sweep(folder: Path, board: Board, config: Config, sums: np.ndarray, clock: int) -> None:
    count = sums.shape[1]
    keys = {key: _values(sweep, count) for key, sweep in config.sweeps().items()}
    metrics = _metrics(sums, config.run.agents // count, clock)
    rows = [
        {name: float(values[setting]) for name, values in metrics.items() if not np.isnan(values[setting])}
        for setting in range(count)
    ]
    chosen = [dict(zip(keys, values, strict=True)) for values in zip(*keys.values(), strict=True)]
    write_csv(
        folder,
        "sweep.csv",
        ("setting", *keys, "agents", *metrics),
        (
            (
                setting,
                *own.values(),
                config.run.agents // count,
                *(f"{row[name]:.7g}" if name in row else "" for name in metrics),
            )
            for setting, (own, row) in enumerate(zip(chosen, rows, strict=True))
        ),
    )
    board.add_image("results/sweep", _draw(folder, keys, metrics), clock)
    if count <= MOST_SESSIONS:
        board.add_sessions(chosen, rows, clock)
