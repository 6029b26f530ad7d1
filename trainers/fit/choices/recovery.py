"""Can a design tell the models and their parameters apart? Simulate subjects in it, and fit those."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchsr.core.threads import each_agent
from torchsr.fit.data import Choices
from torchsr.fit.models import HABITS, Model
from torchsr.fit.optimiser import Fit, fit, reward_unit, wide_draw
from torchsr.fit.selection import shared_wins
from torchsr.fit.simulation import simulate
from torchsr.trainers import figures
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
    models: Sequence[Model], designs: Sequence[Choices], longest: int, subjects: int, held_out: float, starts: int,
    seed: int, threads: int, report: Callable[[float], None],
) -> Recovery:  # fmt: skip
    """The simulated subjects take the real ones' designs in turn, with parameters from wide ranges."""
    done = itertools.count(1)

    def one(number: int) -> tuple[dict[str, float], list[Fit]]:
        (model, k), rng = divmod(number, subjects), np.random.default_rng([seed, number, 1])
        design = designs[k % len(designs)]
        truth = wide_draw(models[model].names(), rng, reward_unit(design)) | models[model].held()
        choices = simulate(models[model], truth, design, longest, rng)
        fits = [fit(rival, choices, held_out, starts, rng, intervals=False) for rival in models]
        report(next(done) / subjects / len(models))
        return truth, fits

    results, found = each_agent(one, subjects * len(models), threads), Recovery({}, {})
    for number, model in enumerate(models):
        own = results[number * subjects : (number + 1) * subjects]
        wins = shared_wins(np.array([[rival.bic for rival in fits] for _, fits in own])) / subjects
        found.confusion[model.name] = {rival.name: float(share) for rival, share in zip(models, wins, strict=True)}
        free = [name for name in model.names() if name not in model.held()]
        free = [name for name in free if not all(name in fits[number].undetermined for _, fits in own)]
        found.parameters[model.name] = {
            name: np.array([(truth[name], fits[number].parameters[name]) for truth, fits in own]).T for name in free
        }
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
        row[0].barh(list(confusion), list(confusion[model].values()))
        row[0].set(title=f"made by {model}", xlabel="share won", xlim=(0, 1))
        for panel, name in itertools.zip_longest(row[1:], names):
            if name is None:
                panel.set_axis_off()
                continue
            true, fitted = found.parameters[model][name]
            panel.plot(true, fitted, ".", np.sort(true), np.sort(true), "k:")
            panel.set(title=f"{name}: ρ = {correlations[model, name]:.2f}", xlabel="true", ylabel="fitted")
            panel.set_yscale("log" if name.endswith("temperature") else "linear")
    figures.save(drawing, folder, "recovery")
