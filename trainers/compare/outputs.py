"""A comparison's tables, picture and report."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.analysis.bootstrap import Estimate, estimate, interquartile_mean, wins
from torchsr.trainers import figures
from torchsr.trainers.compare.scores import RATE, WINDOWS, Scores
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import print_table
from torchsr.trainers.figures.report import Page
from torchsr.trainers.figures.runs import draw_counts
from torchsr.trainers.figures.trials import CAPTION, draw_trials
from torchsr.trainers.metrics import trial_tables
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.capacity import size_text

Metrics = dict[str, dict[str, Estimate]]


class Entrant(NamedTuple):
    scores: Scores
    costs: dict[str, float]
    trials: TrialResults


def label(metric: str) -> str:
    return metric.replace("_", " ") + " per episode" * (metric in ("return", "steps"))


def metrics_of(entrants: Mapping[str, Entrant], score: str, seed: int) -> Metrics:
    found: Metrics = {}
    for model, (scores, costs, _) in entrants.items():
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


def _curves(folder: Path, entrants: Mapping[str, Entrant], seed: int, agents: int) -> Path:
    (drawing, axes), looks = figures.new_figure(1, 4, 3.4, 3.3), figures.looks_of(entrants)
    rows: list[tuple[object, ...]] = []
    for model, (scores, *_) in entrants.items():
        for panel, name in zip(axes[0], (RATE, "return", "steps"), strict=False):
            (mean, low, high), n = estimate(scores.curves[name], seed=seed), (~np.isnan(scores.curves[name])).sum(0)
            low, high, sound = np.where(n > 1, low, -np.inf), np.where(n > 1, high, np.inf), 2 * n >= agents
            sound[WINDOWS:] = False
            panel.plot(scores.edges[sound], mean[sound], marker=".", **looks[model])
            band = scores.edges[sound], low[sound], high[sound]
            panel.fill_between(*band, color=looks[model]["color"], alpha=0.2, linewidth=0)
            panel.set(xlabel="steps per agent", ylabel=label(name))
            points = np.column_stack([scores.edges, mean, low, high, n])[n > 0]
            rows += [
                (model, name, *(float(f"{value:.9g}") if np.isinf(value) else f"{value:.9g}" for value in point))
                for point in points
            ]
        axes[0, 3].plot(scores.edges[:WINDOWS], n[:WINDOWS], marker=".", **looks[model])
    last = max(entrant.scores.edges[:WINDOWS][-1] for entrant in entrants.values())
    for panel in axes[0]:
        panel.set_xlim(0, 1.03 * last)
        panel.locator_params(axis="x", nbins=4)
    if 0 < 10 * axes[0, 2].dataLim.ymin < axes[0, 2].dataLim.ymax:
        axes[0, 2].set_yscale("log")
    names = [figures.plain(model) for model in entrants]
    drawing.legend(axes[0, 3].lines, names, frameon=False, loc="outside upper center", ncols=min(len(names), 8))
    draw_counts(axes[0, 3], agents)
    write_csv(folder, "curves.csv", ("model", "metric", "step", "mean", "low", "high", "n"), rows)
    return figures.save(drawing, folder, "comparison")


def write_all(
    folder: Path,
    title: str,
    summary: str,
    entrants: Mapping[str, Entrant],
    metrics: Metrics,
    score: str,
    config: Config,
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
    trials, agents = {model: own.trials for model, own in entrants.items()}, config.run.agents
    trial_tables.write_tables(folder, trials)
    if trial_tables.has_phases(config.phases):
        page.add_table(*trial_tables.phase_table(trials))
        if shown:
            trial_tables.print_phases(trials)
    page.add_picture(figures.save(draw_trials(title, trials, agents), folder, "by_episode"), CAPTION)
    caption = (
        "Means over agents, with 95% bootstrap intervals. An episode counts in the window in which it ends, and a "
        "window is drawn only if it rests on at least half of the agents."
    )
    page.add_picture(_curves(folder, entrants, config.run.seed, agents), caption)
    page.write(folder / "report.html")
