"""Do the fitted models behave as the subjects do? Stay probabilities and learning curves, side by side."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from torchsr.fit import signatures
from torchsr.fit.ahead import probabilities_ahead
from torchsr.fit.data import Choices
from torchsr.fit.fits import settings_of
from torchsr.fit.models import Model
from torchsr.fit.setup import Setup
from torchsr.trainers import figures
from torchsr.trainers.figures.palette import PALETTE
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.fit.choices.simulations import REAL, Runs
from torchsr.trainers.store.tables import write_csv

MOST_WINDOWS, PANELS_IN_A_ROW = 20, 4
LOOKS: dict[str, dict[str, Any]] = {
    REAL: {"color": "black", "marker": "o", "markersize": 3, "zorder": 3},
    "habits": {"color": "0.4", "linestyle": "--"},
}
INTERVAL = ("mean", "low", "high", "n")
OUTCOMES, TRANSITIONS = ("rewarded", "unrewarded"), ("common", "rare")
AXES = {"reward": "reward per trial", "moves": "moves per trial", "best_so_far": "choices of the best option so far"}
AHEAD = "Each model's predictions one step ahead"
Intervals = dict[str, np.ndarray]
"""By model, or ``REAL``. The last axis is ``INTERVAL``."""


class Checks(NamedTuple):
    stays: Intervals
    """[rewarded or not, common or rare]. A maze has none."""
    curves: dict[str, Intervals]
    """By metric: [window]."""
    edges: np.ndarray
    """Of the windows of trials."""
    title: str = ""


def _over_subjects(each: Sequence[np.ndarray]) -> np.ndarray:
    """Return [measure, ..., INTERVAL], from each subject's sums. Their last row is a count."""
    sums = np.array(each)
    counts = np.broadcast_to(sums[:, -1:], sums[:, :-1].shape)
    ratios = np.ma.masked_where(counts == 0, sums[:, :-1] / counts.clip(1))
    mean = ratios.mean(0).filled(np.nan)
    count = ratios.count(0)
    margin = stats.t.ppf(0.975, count - 1) * ratios.std(0).filled(np.nan) / np.sqrt((count - 1).clip(1))
    return np.stack([mean, mean - margin, mean + margin, count], -1)


def _edges(found: ChoiceFit) -> np.ndarray:
    trials = int(found.cohort.choices.trial.max()) + 1
    return np.append(np.arange(0, trials, -(-trials // MOST_WINDOWS)), trials)


def _mean_reward(found: ChoiceFit) -> float:
    return float(found.cohort.choices.reward.sum() / found.cohort.choices.first.sum())


def of_runs(found: ChoiceFit, runs: Runs, setup: Setup) -> Checks:
    """Compare the subjects with the models choosing freely."""

    def intervals(sums_of: Callable[[Choices, Choices], np.ndarray], measure: int) -> Intervals:
        return {name: _over_subjects(list(summed(sums_of, own)))[measure] for name, own in runs.items()}

    def summed(sums_of: Callable[[Choices, Choices], np.ndarray], own: list[list[Choices]]) -> Iterator[np.ndarray]:
        for made, (real,) in zip(own, runs[REAL], strict=True):
            yield np.sum([sums_of(run, real) for run in made], 0)

    edges = _edges(found)
    curves = {"reward": intervals(lambda made, _: signatures.by_trial(made, edges), 0)}
    if setup.task.is_maze:
        curves["moves"] = intervals(lambda made, _: signatures.by_trial(made, edges), 1)
        return Checks({}, curves, edges)
    mean_reward = _mean_reward(found)
    return Checks(intervals(lambda made, real: signatures.stays(made, real, setup, mean_reward), 0), curves, edges)


def one_step_ahead(found: ChoiceFit, models: Sequence[Model]) -> Checks:
    """Compare the subjects' choices with what the models predict after the same experience."""
    setup = models[0].setup
    subjects = list(found.data.subjects.values())
    actions = np.arange(setup.task.moves.shape[2])
    predictions: dict[str, Iterator[np.ndarray]] = {REAL: (own.action[:, None] == actions for own in subjects)}
    for model in models:
        predictions[model.name] = probabilities_ahead(model, found.cohort, settings_of(found.fits[model.name].values()))
    edges = _edges(found)
    mean_reward = _mean_reward(found)
    bests = [signatures.best_so_far(own, setup) for own in subjects]
    rewards = _over_subjects([signatures.by_trial(own, edges) for own in subjects])[0]
    checks = Checks({}, {"reward": {REAL: rewards}, "best_so_far": {}}, edges, AHEAD)
    for name, each in predictions.items():
        stays = []
        curves = []
        for choices, best, probabilities in zip(subjects, bests, each, strict=True):
            stays.append(signatures.stays(choices, choices, setup, mean_reward, probabilities))
            curves.append(signatures.best_by_trial(choices, best, probabilities, edges))
        checks.stays[name] = _over_subjects(stays)[0]
        checks.curves["best_so_far"][name] = _over_subjects(curves)[0]
    return checks


def _cells(interval: np.ndarray) -> list[str]:
    return ["" if np.isnan(number) else f"{number:.6g}" for number in interval]


def write_stays(found: ChoiceFit, checks: Checks, setup: Setup) -> np.ndarray:
    """Write ``stay.csv``, and return its picture."""
    stays = checks.stays
    transitions = TRANSITIONS if setup.two_step else ("",)
    rows = (
        (name, outcome, transition, *_cells(table[i, j]))
        for name, table in stays.items()
        for (i, outcome), (j, transition) in itertools.product(enumerate(OUTCOMES), enumerate(transitions))
    )
    write_csv(found.path, "stay.csv", ("model", "last_trial", "transition", *INTERVAL), rows)
    shown, width = [name for name in stays if name != "random"], 0.8 / len(transitions)
    drawing, axes = figures.new_figure(-(-len(shown) // PANELS_IN_A_ROW), min(len(shown), PANELS_IN_A_ROW), 2.7, 2.8)
    for panel, name in itertools.zip_longest(axes.flat, shown):
        if name is None:
            panel.set_axis_off()
            continue
        for j, transition in enumerate(transitions):
            places, (mean, low, _, _) = np.arange(2) - 0.4 + (j + 0.5) * width, stays[name][:, j].T
            panel.bar(places, mean, width, yerr=np.nan_to_num(mean - low), color=PALETTE[j], label=transition or None)
            if name != REAL:
                panel.plot(places + width / 4, stays[REAL][:, j, 0], "kD", markersize=4, label=None if j else REAL)
        panel.set(xticks=range(2), xticklabels=OUTCOMES, ylim=(0, 1), xlabel="last trial")
        panel.set_title(name, fontsize="medium", parse_math=False)
    for panel in axes[:, 0]:
        panel.set_ylabel("stay probability")
    drawing.legend(
        *axes.flat[len(shown) - 1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    if checks.title:
        drawing.suptitle(checks.title, fontsize="medium")
    return figures.pixels_saved(drawing, found.path, "stay")


def write_learning(found: ChoiceFit, checks: Checks) -> np.ndarray:
    """Write ``learning.csv``, and return its picture."""
    curves = checks.curves
    edges = checks.edges
    names = list(dict.fromkeys(name for own in curves.values() for name in own))
    rows = (
        (name, edges[window] + 1, edges[window + 1], metric, *_cells(interval))
        for name in names
        for metric, own in curves.items()
        for window, interval in enumerate(own.get(name, ()))
    )
    write_csv(found.path, "learning.csv", ("model", "first_trial", "last_trial", "metric", *INTERVAL), rows)
    drawing, axes = figures.new_figure(1, len(curves), 3.8 + 3.2 / len(curves), 3.4)
    middles = (edges[1:] + edges[:-1] + 1) / 2
    looks = figures.looks_of(name for name in names if name not in LOOKS) | LOOKS
    for panel, (metric, own) in zip(axes[0], curves.items(), strict=True):
        panel.fill_between(middles, *own[REAL][:, 1:3].T, color="0.85")
        for name, table in own.items():
            panel.plot(middles, table[:, 0], label=name, **looks[name])
        panel.set(xlabel="trial", ylabel=AXES[metric])
    if checks.title:
        axes[0, -1].set_title(checks.title, fontsize="medium")
    drawing.legend(*axes[0, -1].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figures.pixels_saved(drawing, found.path, "learning")
