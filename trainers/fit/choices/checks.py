"""Do the fitted models behave as the subjects do? Stay probabilities and learning curves, side by side."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from torchsr.fit import signatures
from torchsr.fit.data import Choices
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


def _over_subjects(runs: Runs, sums_of: Callable[[Choices, Choices], np.ndarray]) -> dict[str, np.ndarray]:
    """Return [measure, ..., INTERVAL] by model. ``sums_of`` takes a run and its subject; its last row is a count."""
    found = {}
    for name, subjects in runs.items():
        sums = np.array(
            [sum(sums_of(made, real) for made in own) for own, (real,) in zip(subjects, runs[REAL], strict=True)]
        )
        ratios = np.ma.masked_where(
            np.broadcast_to(sums[:, -1:] == 0, sums[:, :-1].shape), sums[:, :-1] / sums[:, -1:].clip(1)
        )
        mean, count = ratios.mean(0).filled(np.nan), ratios.count(0)
        margin = stats.t.ppf(0.975, count - 1) * ratios.std(0).filled(np.nan) / np.sqrt((count - 1).clip(1))
        found[name] = np.stack([mean, mean - margin, mean + margin, count], -1)
    return found


def _cells(interval: np.ndarray) -> list[str]:
    return ["" if np.isnan(number) else f"{number:.6g}" for number in interval]


def write_stays(found: ChoiceFit, runs: Runs, setup: Setup) -> np.ndarray:
    """Write ``stay.csv``, and return its picture."""
    usual = found.cohort.choices.reward.sum() / found.cohort.choices.first.sum()
    stays = _over_subjects(runs, lambda made, real: signatures.stays(made, real, setup, usual))
    transitions = TRANSITIONS if setup.two_step else ("",)
    rows = (
        (name, outcome, transition, *_cells(table[0, i, j]))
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
            places, (mean, low, _, _) = np.arange(2) - 0.4 + (j + 0.5) * width, stays[name][0, :, j].T
            panel.bar(places, mean, width, yerr=np.nan_to_num(mean - low), color=PALETTE[j], label=transition or None)
            if name != REAL:
                panel.plot(places + width / 4, stays[REAL][0, :, j, 0], "kD", markersize=4, label=None if j else REAL)
        panel.set(xticks=range(2), xticklabels=OUTCOMES, ylim=(0, 1), xlabel="last trial")
        panel.set_title(name, fontsize="medium", parse_math=False)
    for panel in axes[:, 0]:
        panel.set_ylabel("stay probability")
    drawing.legend(
        *axes.flat[len(shown) - 1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figures.pixels_saved(drawing, found.path, "stay")


def write_learning(found: ChoiceFit, runs: Runs, setup: Setup) -> np.ndarray:
    """Write ``learning.csv``, and return its picture."""
    trials = int(found.cohort.choices.trial.max()) + 1
    edges = np.append(np.arange(0, trials, -(-trials // MOST_WINDOWS)), trials)
    curves = _over_subjects(runs, lambda made, _: signatures.by_trial(made, edges))
    measures = ("reward", "moves")[: 1 + setup.task.is_maze]
    rows = (
        (name, edges[window] + 1, edges[window + 1], measure, *_cells(table[m, window]))
        for name, table in curves.items()
        for m, measure in enumerate(measures)
        for window in range(len(edges) - 1)
    )
    write_csv(found.path, "learning.csv", ("model", "first_trial", "last_trial", "metric", *INTERVAL), rows)
    (drawing, axes), middles = (
        figures.new_figure(1, len(measures), 3.8 + 3.2 / len(measures), 3.4),
        (edges[1:] + edges[:-1] + 1) / 2,
    )
    looks = figures.looks_of(name for name in curves if name not in LOOKS) | LOOKS
    for m, (panel, measure) in enumerate(zip(axes[0], measures, strict=True)):
        panel.fill_between(middles, *curves[REAL][m, :, 1:3].T, color="0.85")
        for name, table in curves.items():
            panel.plot(middles, table[m, :, 0], label=None if m else name, **looks[name])
        panel.set(xlabel="trial", ylabel=f"{measure} per trial")
    drawing.legend(loc="outside right center", frameon=False)
    return figures.pixels_saved(drawing, found.path, "learning")
