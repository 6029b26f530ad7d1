"""A comparison's tables, picture and report."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.analysis.bootstrap import Estimate, estimate, interquartile_mean, wins
from torchsr.trainers import figures
from torchsr.trainers.compare.scores import RATE, Scores
from torchsr.trainers.console import print_table
from torchsr.trainers.figures.report import Page
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.capacity import size_text

Metrics = dict[str, dict[str, Estimate]]


class Entrant(NamedTuple):
    scores: Scores
    costs: dict[str, float]


def label(metric: str) -> str:
    return metric.replace("_", " ") + " per episode" * (metric in ("return", "steps"))


def metrics_of(entrants: Mapping[str, Entrant], score: str, seed: int) -> Metrics:
    found: Metrics = {}
    for model, (scores, costs) in entrants.items():
        own = found[model] = {name: estimate(values, seed=seed) for name, values in scores.metrics.items()}
        own |= {f"{name}_iqm": estimate(scores.metrics[name], interquartile_mean, seed) for name in scores.curves}
        for rival in entrants.keys() - {model}:
            own[f"beats_{rival}"] = estimate(
                wins(scores.metrics[score], entrants[rival].scores.metrics[score]), seed=seed
            )
        own |= {name: Estimate(*np.full(3, cost)) for name, cost in costs.items()}
    return found


def _text(found: Estimate) -> str:
    point, low, high = (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" for value in map(float, found))
    return point if low == high else f"{point} [{low}, {high}]"


def _tables(metrics: Metrics, score: str) -> list[tuple[str, list[str], list[list[str]]]]:
    ranked = sorted(metrics, key=lambda model: -float(metrics[model][score].mean))
    means = [[model, *(_text(metrics[model][name]) for name in (RATE, "return", "steps"))] for model in ranked]
    beats = [
        [model, _text(metrics[model][f"{score}_iqm"])]
        + ["" if rival == model else f"{float(metrics[model][f'beats_{rival}'].mean):.2f}" for rival in ranked]
        for model in ranked
    ]
    costs = [
        [model, own["seconds"], own["agent_steps_per_second"], size_text(float(metrics[model]["bytes_per_agent"].mean))]
        for model in ranked
        for own in [{name: _text(found) for name, found in metrics[model].items()}]
    ]
    return [
        ("Means over agents, with 95% intervals", ["model", *map(label, (RATE, "return", "steps"))], means),
        (
            f"By {label(score)}: the interquartile mean, and the chance of beating each",
            ["model", "IQM", *ranked],
            beats,
        ),
        ("Cost", ["model", "seconds in all", "agent-steps/s", "memory per agent"], costs),
    ]


def _curves(folder: Path, entrants: Mapping[str, Entrant], seed: int) -> Path:
    drawing, axes = figures.new_figure(1, 3, 4.2, 3.5)
    rows: list[tuple[object, ...]] = []
    for model, (scores, _) in entrants.items():
        for panel, name in zip(axes[0], (RATE, "return", "steps"), strict=True):
            mean, low, high = estimate(scores.curves[name], seed=seed)
            (line,) = panel.plot(scores.edges, mean, ".-")
            panel.fill_between(scores.edges, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
            panel.set(xlabel="steps per agent", ylabel=label(name))
            points = np.column_stack([scores.edges, mean, low, high])[~np.isnan(mean)]
            rows += [(model, name, *(f"{value:.9g}" for value in point)) for point in points]
    if 0 < 10 * axes[0, 2].dataLim.ymin < axes[0, 2].dataLim.ymax:
        axes[0, 2].set_yscale("log")
    axes[0, 0].legend(axes[0, 0].lines, [model.replace("$", r"\$") for model in entrants], frameon=False)
    write_csv(folder, "curves.csv", ("model", "metric", "step", "mean", "low", "high"), rows)
    return figures.save(drawing, folder, "comparison")


def write_all(
    folder: Path,
    title: str,
    summary: str,
    entrants: Mapping[str, Entrant],
    metrics: Metrics,
    score: str,
    seed: int,
    shown: bool,
) -> None:
    rows = [
        (model, name, *(f"{float(value):.9g}" for value in found))
        for model, own in metrics.items()
        for name, found in sorted(own.items())
    ]
    write_csv(folder, "comparison.csv", ("model", "metric", "mean", "low", "high"), rows)
    page = Page(title, summary)
    for table in _tables(metrics, score):
        page.add_table(*table)
        if shown:
            print_table(*table)
    caption = "Means over agents, with 95% bootstrap intervals. An episode counts in the window in which it ends."
    page.add_picture(_curves(folder, entrants, seed), caption)
    page.write(folder / "report.html")
