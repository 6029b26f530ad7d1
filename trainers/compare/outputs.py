"""A comparison's tables, picture and report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchsr.analysis.bootstrap import Estimate, estimate, interquartile_mean, wins
from torchsr.trainers import figures
from torchsr.trainers.compare.scores import TEST, Scores
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import print_table
from torchsr.trainers.figures.report import Page
from torchsr.trainers.figures.runs import draw_counts
from torchsr.trainers.figures.trials import CAPTION
from torchsr.trainers.metrics import trial_tables
from torchsr.trainers.metrics.earnings import WINDOWS
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.metrics.windows import RATE
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train import sweep
from torchsr.trainers.train.capacity import size_text

MEANS = (RATE, "return", "steps")
MOST_SHOWN = 6  # settings that are printed and drawn

Metrics = dict[str, dict[str, Estimate]]
Table = tuple[str, list[str], list[list[str]]]


class Entrant(NamedTuple):
    config: Config
    scores: Scores
    costs: dict[str, float]
    trials: TrialResults


class Race(NamedTuple):
    """The models' agents of one setting of a sweep, or all their agents."""

    scores: dict[str, Scores]
    metrics: Metrics


def label(metric: str) -> str:
    words = metric.replace("_", " ")
    return f"{words} per episode" if metric.removeprefix(TEST) in ("return", "steps") else words


def race_of(entrants: Mapping[str, Entrant], score: str, seed: int, agents: slice = slice(None)) -> Race:
    scores = {model: entrant.scores.of_agents(agents) for model, entrant in entrants.items()}
    found: Metrics = {}
    for model, own in scores.items():
        metrics = {name: estimate(values, seed=seed) for name, values in own.metrics.items()}
        for name in dict.fromkeys([*MEANS, score]):
            metrics[f"{name}_iqm"] = estimate(own.metrics[name], interquartile_mean, seed)
        for rival in scores.keys() - {model}:
            metrics[f"beats_{rival}"] = estimate(wins(own.metrics[score], scores[rival].metrics[score]), seed=seed)
        found[model] = metrics | {name: Estimate(*np.full(3, cost)) for name, cost in entrants[model].costs.items()}
    return Race(scores, found)


def races_by_setting(entrants: Mapping[str, Entrant], score: str, seed: int) -> list[Race]:
    """Return a race for each setting, or none where each agent has values of its own or nothing is swept."""
    configs = [entrant.config for entrant in entrants.values()]
    settings = math.lcm(*(config.settings() for config in configs))
    if not 1 < settings < configs[0].run.agents:
        return []
    return [race_of(entrants, score, seed, slice(setting, None, settings)) for setting in range(settings)]


def _text(found: Estimate) -> str:
    point, low, high = (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" for value in map(float, found))
    return point if low == high else f"{point} [{low}, {high}]"


def _ranked(metrics: Metrics, score: str) -> list[str]:
    return sorted(metrics, key=lambda model: -float(metrics[model][score].mean))


def _tables(metrics: Metrics, score: str, setting: str) -> Iterator[Table]:
    ranked = _ranked(metrics, score)
    names = [TEST + name for name in MEANS] if score.startswith(TEST) else MEANS
    means = [[model, *(_text(metrics[model][name]) for name in names)] for model in ranked]
    yield f"{setting}Means over agents, with 95% intervals", ["model", *map(label, names)], means
    beats = [
        [model, _text(metrics[model][f"{score}_iqm"])]
        + ["" if rival == model else f"{float(metrics[model][f'beats_{rival}'].mean):.2f}" for rival in ranked]
        for model in ranked
    ]
    title = f"{setting}By {label(score)}: the interquartile mean, and the chance of beating each"
    yield title, ["model", "IQM", *ranked], beats


def _cost_table(metrics: Metrics, score: str) -> Table:
    rows = []
    for model in _ranked(metrics, score):
        own = metrics[model]
        memory = size_text(float(own["bytes_per_agent"].mean))
        rows.append([model, _text(own["seconds"]), _text(own["agent_steps_per_second"]), memory])
    return "Cost", ["model", "seconds in all", "agent-steps/s", "memory per agent"], rows


class _Curve(NamedTuple):
    step: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    n: np.ndarray


Curves = dict[tuple[str, str], _Curve]  # by model and metric


def _curves_of(race: Race, seed: int) -> Curves:
    found = {}
    for model, scores in race.scores.items():
        for name in MEANS:
            mean, low, high = estimate(scores.curves[name], seed=seed)
            n = (~np.isnan(scores.curves[name])).sum(0)
            found[model, name] = _Curve(
                scores.edges, mean, np.where(n > 1, low, -np.inf), np.where(n > 1, high, np.inf), n
            )
    return found


def _curve_rows(curves: Curves) -> Iterator[tuple[object, ...]]:
    for (model, name), curve in curves.items():
        for point in np.column_stack(curve)[curve.n > 0]:
            yield model, name, *(float(value) if np.isinf(value) else f"{value:.9g}" for value in point)


def _draw_race(panels: Sequence[Axes], curves: Curves, looks: Mapping[str, dict[str, Any]], agents: int) -> None:
    for (model, name), curve in curves.items():
        panel = panels[MEANS.index(name)]
        sound = 2 * curve.n >= agents
        sound[WINDOWS:] = False
        panel.plot(curve.step[sound], curve.mean[sound], marker=".", **looks[model])
        band = curve.step[sound], curve.low[sound], curve.high[sound]
        panel.fill_between(*band, color=looks[model]["color"], alpha=0.2, linewidth=0)
        panel.set(xlabel="steps per agent", ylabel=label(name))
        if name == "steps":
            panels[3].plot(curve.step[:WINDOWS], curve.n[:WINDOWS], marker=".", **looks[model])
    last = max(curve.step[:WINDOWS][-1] for curve in curves.values())
    for panel in panels:
        panel.set_xlim(0, 1.03 * last)
        panel.locator_params(axis="x", nbins=4)
    if 0 < 10 * panels[2].dataLim.ymin < panels[2].dataLim.ymax:
        panels[2].set_yscale("log")
    draw_counts(panels[3], agents)


def _draw(folder: Path, rows: Mapping[str, Curves], models: Sequence[str], agents: int) -> Path:
    """Draw a row of panels for each of ``rows``, under its title."""
    drawing, axes = figures.new_figure(len(rows), 4, 3.4, 3.3)
    for panels, (title, curves) in zip(axes, rows.items(), strict=True):
        _draw_race(panels, curves, figures.looks_of(models), agents)
        panels[0].set_title(figures.plain(title), loc="left")
    names = [figures.plain(model) for model in models]
    drawing.legend(axes[0, 0].lines, names, frameon=False, loc="outside upper center", ncols=min(len(names), 8))
    return figures.save(drawing, folder, "comparison")


def _titles(entrants: Mapping[str, Entrant], settings: int) -> dict[int, str]:
    """Return what begins the titles of the settings that are shown."""
    if not settings:
        return {0: ""}
    config = max((entrant.config for entrant in entrants.values()), key=Config.settings)
    if config.settings() < settings:
        return {setting: f"Setting {setting}. " for setting in range(min(settings, MOST_SHOWN))}
    return {setting: f"Setting {text}. " for setting, text in sweep.labels_of(config, MOST_SHOWN).items()}


def _write_tables(folder: Path, races: Sequence[Race], curves: Sequence[Curves], swept: bool) -> None:
    column = ("setting",) if swept else ()
    settings = [(setting,) if swept else () for setting in range(len(races))]
    rows = (
        (model, name, *(f"{float(value):.9g}" for value in found), *setting)
        for race, setting in zip(races, settings, strict=True)
        for model, own in race.metrics.items()
        for name, found in sorted(own.items())
    )
    write_csv(folder, "comparison.csv", ("model", "metric", "mean", "low", "high", *column), rows)
    points = ((*row, *setting) for own, setting in zip(curves, settings, strict=True) for row in _curve_rows(own))
    write_csv(folder, "curves.csv", ("model", "metric", "step", "mean", "low", "high", "n", *column), points)


def write_all(
    folder: Path,
    page: Page,
    entrants: Mapping[str, Entrant],
    whole: Race,
    by_setting: Sequence[Race],
    score: str,
    shown: bool,
) -> None:
    configs = {model: entrant.config for model, entrant in entrants.items()}
    first = next(iter(configs.values()))
    races = by_setting or [whole]
    curves = [_curves_of(race, first.run.seed) for race in races]
    _write_tables(folder, races, curves, swept=bool(by_setting))

    titles = _titles(entrants, len(by_setting))
    tables = [table for setting, title in titles.items() for table in _tables(races[setting].metrics, score, title)]
    for table in (*tables, _cost_table(whole.metrics, score)):
        page.add_table(*table)
        if shown:
            print_table(*table)
    trials = {model: entrant.trials for model, entrant in entrants.items()}
    trial_tables.write_tables(folder, trials)
    if trial_tables.has_phases(first.phases):
        page.add_table(*trial_tables.phase_table(trials))
        if shown:
            trial_tables.print_phases(trials)
    by_trial = sweep.draw_by_setting(page.title, trials, configs, first.run.agents)
    page.add_picture(figures.save(by_trial, folder, "by_episode"), CAPTION)
    caption = (
        "Means over agents, with 95% bootstrap intervals. Reward counts when it is paid, and an episode in the window "
        "in which it ends. A window is drawn only if it rests on at least half of the agents."
    )
    drawn = {title: curves[setting] for setting, title in titles.items()}
    page.add_picture(_draw(folder, drawn, list(entrants), first.run.agents // len(races)), caption)
    page.write(folder / "report.html")
