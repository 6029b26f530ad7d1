"""Can a design tell the models and their parameters apart? Simulate subjects in it, and fit those."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchsr.fit.ahead import answered_ahead
from torchsr.fit.data import Cohort
from torchsr.fit.fits import Fit
from torchsr.fit.models import Model
from torchsr.fit.parameters import HABITS, REALISATION, Settings
from torchsr.fit.realisations import REALISATIONS
from torchsr.fit.rewards.schedules import RewardModel
from torchsr.fit.selection import shared_wins
from torchsr.fit.simulation import simulate
from torchsr.trainers import figures
from torchsr.trainers.fit.choices.fitting import Fitter
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.store.tables import write_csv

ENOUGH_WINS = 0.8
ENOUGH_CORRELATION = 0.5
FEWEST_ESTIMATES = 3


class Recovery(NamedTuple):
    confusion: dict[str, dict[str, float]]
    """For each generating model, the share of its subjects that each model wins by BIC."""
    parameters: dict[str, dict[str, np.ndarray]]
    """By model and parameter, [true or fitted, subject]. An undetermined estimate is NaN."""

    def estimated(self, model: str, name: str) -> np.ndarray:
        """Return [true or fitted, subject] without the subjects whose choices do not determine the parameter."""
        pair = self.parameters[model][name]
        return pair[:, ~np.isnan(pair[1])]

    def correlations(self) -> dict[tuple[str, str], float]:
        return {
            (model, name): _rank_correlation(self.estimated(model, name))
            for model, own in self.parameters.items()
            for name in own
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
        warnings = []
        if confused:
            warnings.append(
                f"This design cannot tell the models apart: the generating model seldom wins for {', '.join(confused)}."
            )
        if lost:
            warnings.append(f"This design does not recover, by rank correlation: {', '.join(lost)}.")
        return warnings


def _rank_correlation(pair: np.ndarray) -> float:
    """Too few estimates, or the same one every time, show no recovery."""
    if pair.shape[1] < FEWEST_ESTIMATES or not np.ptp(pair[1]):
        return 0.0
    return float(np.corrcoef(stats.rankdata(pair, axis=1))[0, 1])


def _determined(truth: Mapping[str, np.ndarray], fits: Sequence[Fit]) -> dict[str, np.ndarray]:
    """Return [true or fitted, subject] by parameter, with NaN for a fit that does not determine it."""
    pairs = {}
    for name, true in truth.items():
        fitted = np.array([np.nan if name in fit.undetermined else fit.parameters[name] for fit in fits])
        if not np.isnan(fitted).all():
            pairs[name] = np.stack([true, fitted])
    return pairs


def _simulated(
    model: Model, settings: Settings, rewards: RewardModel, longest: int, rng: np.random.Generator
) -> Cohort:
    """Where no rewards can be simulated, each subject has a real one's experience, and chooses one step ahead."""
    designs = rewards.cohort
    task = model.setup.task
    subjects = np.arange(len(settings[REALISATION])) % len(designs.counts)
    if rewards.obstacle:
        return answered_ahead(model, Cohort.of(map(designs.of_subject, subjects.tolist()), task), settings, rng)
    schedules = rewards.schedules(-(-len(subjects) // len(designs.counts)), rng)
    return Cohort.of(simulate(model, settings, designs, subjects, longest, rng, schedules=schedules), task)


def recover(
    models: Sequence[Model], rewards: RewardModel, longest: int, options: ChoiceOptions, report: Callable[[float], None]
) -> Recovery:
    """The simulated subjects take the real ones' designs in turn, with parameters from their usual ranges."""
    count, found = options.recover or 0, Recovery({}, {})
    for number, model in enumerate(models):
        rng = np.random.default_rng([options.seed, number, 1])
        truth = {name: own.drawn(rng.random(count)) for name, own in model.free.items()}
        settings = truth | {name: np.full(count, value) for name, value in model.held.items()}
        settings[REALISATION] = REALISATIONS + np.arange(count)  # like a real subject's, none that the fit tries
        cohort = _simulated(model, settings, rewards, longest, rng)
        fitter = Fitter(cohort, list(map(str, range(count))), {}, options)
        fits = {}
        for rival in models:
            fits[rival.name] = list(fitter.fit(rival).values())
            report((number + len(fits) / len(models)) / len(models))
        wins = shared_wins(np.array([[fit.bic for fit in own] for own in fits.values()]).T) / count
        found.confusion[model.name] = dict(zip(fits, wins.tolist(), strict=True))
        found.parameters[model.name] = _determined(truth, fits[model.name])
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
        (model, name, subject, true, fitted)
        for model, name in correlations
        for subject, (true, fitted) in enumerate(found.parameters[model][name].T.tolist())
        if not math.isnan(fitted)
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
            true, fitted = found.estimated(model, name)
            fitted = fitted.clip(max=100 * true.max()) if name.endswith("temperature") else fitted  # it may be infinite
            panel.plot(true, fitted, ".", np.sort(true), np.sort(true), "k:")
            panel.set(
                title=f"{name}: ρ = {correlations[model, name]:.2f}",
                xlabel=f"true ({len(true)} determined)",
                ylabel="fitted",
            )
            panel.set_yscale("log" if name.endswith("temperature") else "linear")
    figures.save(drawing, folder, "recovery")
