"""The figures of a sweep."""

import itertools
from collections.abc import Mapping
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsr.trainers.figures.canvas import fixed_figure, new_figure, plain
from torchsr.trainers.figures.palette import COLOURS, looks_in_order
from torchsr.trainers.metrics.windows import RATE

MOST_TICKS = 40
LABELS = {
    "correct": "share correct",
    "steps": "steps per episode",
    "return": "return per episode",
    RATE: "reward per 1,000 steps",
}
PANELS = ("correct", f"final_{RATE}", "final_steps", "final_return")  # in the order in which they tell of a task


def text_of(level: object) -> str:
    return f"{level:.4g}" if isinstance(level, float) else str(level)


def _varies(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and not np.allclose(known, known[0])


def _title(metric: str) -> str:
    if metric.startswith("final_"):
        return f"{LABELS[metric.removeprefix('final_')]}, in the last tenth"
    return LABELS[metric]


def _heat_map(panel: Axes, keys: Mapping[str, list[Any]], values: np.ndarray) -> None:
    """Draw the means for two keys, over the settings of the others."""
    levels = {key: list(dict.fromkeys(own)) for key, own in keys.items()}
    places = tuple([levels[key].index(level) for level in keys[key]] for key in keys)
    totals = np.zeros([len(own) for own in levels.values()])
    counts = np.zeros_like(totals)
    np.add.at(totals, places, np.nan_to_num(values))
    np.add.at(counts, places, ~np.isnan(values))
    panel.figure.colorbar(panel.imshow(totals / np.where(counts, counts, np.nan), cmap=COLOURS, aspect="auto"))
    down, across = ([text_of(level) for level in own] for own in levels.values())
    panel.set_yticks(range(len(down)), down)
    panel.set_xticks(range(len(across)), across, rotation=45 if len(across) > 6 else 0)
    panel.set(**dict(zip(("ylabel", "xlabel"), keys, strict=True)))


def draw_metrics(keys: Mapping[str, list[Any]], metrics: Mapping[str, np.ndarray]) -> Figure:
    """Draw a heat map for each pair of the first three keys, or else each key alone, of the metrics that vary."""
    few = [key for key, levels in keys.items() if len(set(levels)) <= MOST_TICKS]
    views: list[tuple[str, ...]] = [*itertools.combinations(few[:3], 2)] or [(key,) for key in list(keys)[:3]]
    names = [name for name in PANELS if _varies(metrics[name])][:2] or [PANELS[1]]
    figure, axes = new_figure(len(views), len(names), 5, 3.8)
    for row, view in zip(axes, views, strict=True):
        for panel, name in zip(row, names, strict=True):
            panel.set_title(_title(name))
            if len(view) == 1:
                panel.plot(keys[view[0]], metrics[name], "o", markersize=4)
                panel.set_xlabel(view[0])
            else:
                _heat_map(panel, {key: keys[key] for key in view}, metrics[name])
    return figure


def draw_learning(title: str, steps: np.ndarray, curves: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """Draw each setting's means by window of steps. ``curves`` has them by label, and then by metric."""
    names = [name for name in LABELS if any((~np.isnan(own[name])).any() for own in curves.values())]
    width = 3.6 * len(names) + 2.2
    margins = {"left": 0.8 / width, "right": 1 - 2 / width, "bottom": 0.15, "top": 0.89, "wspace": 0.34}
    figure, axes = fixed_figure(1, max(len(names), 1), (width, 3.4), **margins)
    looks = looks_in_order(curves)
    for panel, name in zip(axes[0], names, strict=False):
        for label, own in curves.items():
            known = ~np.isnan(own[name])
            panel.plot(steps[known], own[name][known], label=plain(fill(label, 24)), **looks[label])
        panel.set(xlabel="steps per agent", ylabel=LABELS[name])
        panel.locator_params(axis="x", nbins=5)
        if name == "steps" and 10 * panel.dataLim.ymin < panel.dataLim.ymax:
            panel.set_yscale("log")
    if names:
        axes[0, -1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    figure.suptitle(plain(title))
    return figure
