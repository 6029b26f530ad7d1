"""Can a design tell the models and their parameters apart? Simulate subjects in it, and fit those."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchsr.fit.data import Cohort
from torchsr.fit.fits import settings_of
from torchsr.fit.models import Model
from torchsr.fit.parameters import HABITS, REALISATION
from torchsr.fit.realisations import REALISATIONS
from torchsr.fit.selection import shared_wins
from torchsr.fit.simulation import simulate
from torchsr.trainers import figures
from torchsr.trainers.fit.choices.fitting import Fitter
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.store.tables import write_csv

ENOUGH_WINS, ENOUGH_CORRELATION = 0.8, 0.5


class Recovery(NamedTuple):
    confusion: dict[str, dict[str, float]]
    """For each generating model, the share of its subjects that each model wins by BIC."""
    parameters: dict[str, dict[str, np.ndarray]]
    """By model and parameter, [true or fitted, subject]."""

    def correlations(self) -> dict[tuple[str, str], float]:
        return {
            (model, name): float(np.corrcoef(stats.rankdata(pair, axis=1))[0, 1]) if np.ptp(pair[1]) else 0.0
            for model, own in self.parameters.items()
            for name, pair in own.items()
        }

    def warnings(self) -> list[str]:
        confused = [
            f"{model} ({wins[model]:.0%})" for model, wins in self.confusion.items() if wins[model] < ENOUGH_WINS
        ]
        lost = [
            f"{model}'s {name} ({rho:.2f})"
            for (model, name), rho in self.correlations().items()
            if rho < ENOUGH_CORRELATION
        ]
        return [
            *[f"This design cannot tell the models apart: the generating model seldom wins for {', '.join(confused)}."]
            * bool(confused),
            *[f"This design does not recover, by rank correlation: {', '.join(lost)}."] * bool(lost),
        ]


def recover(
    models: Sequence[Model], designs: Cohort, longest: int, options: ChoiceOptions, report: Callable[[float], None]
) -> Recovery:
    """The simulated subjects take the real ones' designs in turn, with parameters from their usual ranges."""
    count, found = options.recover or 0, Recovery({}, {})
    for number, model in enumerate(models):
        rng = np.random.default_rng([options.seed, number, 1])
        truth = {name: own.drawn(rng.random(count)) for name, own in model.free.items()}
        settings = truth | {name: np.full(count, value) for name, value in model.held.items()}
        settings[REALISATION] = REALISATIONS + np.arange(count)  # like a real subject's, none that the fit tries
        made = simulate(model, settings, designs, np.arange(count) % len(designs.counts), longest, rng)
        fitter = Fitter(Cohort.of(made, model.setup.task), list(map(str, range(count))), {}, options)
        fits = {}
        for rival in models:
            fits[rival.name] = list(fitter.fit(rival).values())
            report((number + len(fits) / len(models)) / len(models))
        wins = shared_wins(np.array([[fit.bic for fit in own] for own in fits.values()]).T) / count
        found.confusion[model.name], estimates = (
            dict(zip(fits, wins.tolist(), strict=True)),
            settings_of(fits[model.name]),
        )
        determined = (name for name in truth if not all(name in fit.undetermined for fit in fits[model.name]))
        found.parameters[model.name] = {name: np.stack([truth[name], estimates[name]]) for name in determined}
    return found


def write_recovery(folder: Path, found: Recovery) -> None:
    confusion, correlations = found.confusion, found.correlations()
    write_csv(
        folder,
        "confusion.csv",
        ("generating", *confusion),
        ((model, *wins.values()) for model, wins in confusion.items()),
    )
    rows = [
        (*key, k, *pair) for key in correlations for k, pair in enumerate(found.parameters[key[0]][key[1]].T.tolist())
    ]
    write_csv(folder, "recovery.csv", ("model", "parameter", "subject", "true", "fitted"), rows)
    shown = {model: [name for name in own if name not in HABITS] for model, own in found.parameters.items()}
    drawing, axes = figures.new_figure(len(shown), 1 + max(map(len, shown.values())), 2.7, 2.5)
    for row, (model, names) in zip(axes, shown.items(), strict=True):
        colours = [look["color"] for look in figures.looks_of(confusion).values()]
        row[0].barh(list(confusion), list(confusion[model].values()), color=colours)
        row[0].set(title=f"made by {model}", xlabel="share won", xlim=(0, 1))
        for panel, name in itertools.zip_longest(row[1:], names):
            if name is None:
                panel.set_axis_off()
                continue
            true, fitted = found.parameters[model][name]
            fitted = fitted.clip(max=100 * true.max()) if name.endswith("temperature") else fitted  # it may be infinite
            panel.plot(true, fitted, ".", np.sort(true), np.sort(true), "k:")
            panel.set(title=f"{name}: ρ = {correlations[model, name]:.2f}", xlabel="true", ylabel="fitted")
            panel.set_yscale("log" if name.endswith("temperature") else "linear")
    figures.save(drawing, folder, "recovery")
