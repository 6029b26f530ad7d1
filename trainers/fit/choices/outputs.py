"""The tables and pictures of ``fit choices``."""

import itertools
from collections.abc import Iterator, Sequence
from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes

from torchsr.fit.data import Choices
from torchsr.fit.identifiability import CONFOUNDED, IDLE, INERT
from torchsr.fit.models import BASELINES, Likelihood
from torchsr.fit.selection import select_model, shared_wins
from torchsr.fit.simulation import simulate
from torchsr.trainers import figures
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.store.tables import write_csv

SUMMARY = (
    "log_likelihood",
    "held_out_log_likelihood",
    "aic",
    "bic",
    "wins",
    "frequency",
    "exceedance",
    "protected_exceedance",
)
SHOWN_TRIALS = 5
WHY_UNDETERMINED = {
    INERT: "it changes the chance of no choice that is fitted",
    CONFOUNDED: "it acts just as other parameters do, whose estimates hold only with it fixed",
    IDLE: "it makes no difference at the other parameters' best values",
}


def _text(number: float | None) -> str:
    return "" if number is None else f"{number:.10g}"


def write_fits(found: ChoiceFit) -> None:
    names = list(dict.fromkeys(name for model in found.fits for name in found.model(model).names()))
    header = [
        "subject",
        "model",
        "log_likelihood",
        "held_out_log_likelihood",
        "bic",
        *names,
        "aic",
        "choices",
        "held_out_choices",
    ]
    rows = []
    for subject in found.data.subjects:
        for model, fit in ((model, fits[subject]) for model, fits in found.fits.items()):
            numbers = [
                fit.log_likelihood,
                fit.held_out_log_likelihood,
                fit.bic,
                *(None if name in fit.undetermined else fit.parameters.get(name) for name in names),
                fit.aic,
            ]
            ends = [end for name in names for end in fit.intervals.get(name, (None, None))]
            rows.append(
                [
                    subject,
                    model,
                    *map(_text, numbers),
                    fit.choices,
                    fit.held_out_choices,
                    " ".join(fit.at_bound),
                    *map(_text, ends),
                    " ".join(fit.undetermined),
                ]
            )
    write_csv(
        found.path,
        "fits.csv",
        [*header, "at_bound", *(f"{name}_{end}" for name in names for end in ("low", "high")), "undetermined"],
        rows,
    )


def undetermined_warnings(found: ChoiceFit) -> list[str]:
    warnings = []
    for (model, fits), (reason, why) in itertools.product(found.fits.items(), WHY_UNDETERMINED.items()):
        groups: dict[str, list[str]] = {}
        for subject, fit in fits.items():
            if names := [name for name in fit.undetermined if fit.undetermined[name] == reason]:
                groups.setdefault(", ".join(names), []).append(subject)
        for listed, subjects in groups.items():
            whose = "any subject" if len(subjects) == len(fits) > 1 else f"subject {shorten(', '.join(subjects), 80)}"
            warnings.append(
                f"The data cannot determine {model}'s {listed} for {whose}: {why}. "
                "That is left empty in fits.csv, and not charged in AIC or BIC."
            )
    return warnings


def write_summary(found: ChoiceFit, seed: int) -> dict[str, dict[str, float]]:
    """Write ``models.csv``, and return it by model. The evidence for a model is −BIC / 2."""
    table = np.array(
        [[[getattr(fit, name) for name in SUMMARY[:4]] for fit in fits.values()] for fits in found.fits.values()]
    )
    wins = shared_wins(table[..., 3].T)
    columns = np.column_stack([table.sum(1), wins, *select_model(-table[..., 3].T / 2, np.random.default_rng(seed))])
    summary = {
        model: dict(zip(SUMMARY, row, strict=True)) for model, row in zip(found.fits, columns.tolist(), strict=True)
    }
    write_csv(
        found.path,
        "models.csv",
        ("model", *SUMMARY),
        ((model, *map(_text, scores.values())) for model, scores in summary.items()),
    )
    return summary


def _regressors(found: ChoiceFit) -> Iterator[Sequence[object]]:
    """A mixture's value and error are its parts', weighted by their inverse temperatures."""
    data = found.data
    for subject, choices in data.subjects.items():
        where = (
            choices.row.tolist(),
            *(
                [labels[number] for number in numbers.tolist()]
                for labels, numbers in (
                    (data.trials[subject], choices.trial),
                    (data.states, choices.state),
                    (data.actions, choices.action),
                )
            ),
        )
        for name, fit in ((name, fits[subject]) for name, fits in found.fits.items() if name not in BASELINES):
            model, steps = found.model(name), np.arange(len(choices.state))
            likelihood, weights = Likelihood(model, choices), model.weights(fit.parameters)[: len(model.parts)]
            likelihood(fit.parameters)
            values, shares = likelihood.features[: len(weights), steps, choices.action], weights / weights.sum()
            numbers = [shares @ values, shares @ likelihood.errors, -likelihood.logs, np.exp(likelihood.logs)]
            for *place, value, error, surprise, chance, later in zip(
                *where, *(part.tolist() for part in numbers), steps >= fit.choices, strict=True
            ):
                yield (
                    subject,
                    name,
                    *place,
                    float(f"{value:.6g}"),
                    float(f"{error:.6g}"),
                    round(surprise, 6),
                    round(chance, 6),
                    int(later),
                )


def write_regressors(found: ChoiceFit) -> None:
    header = "subject model row trial state action value prediction_error surprise choice_probability held_out"
    write_csv(found.path, "regressors.csv", header.split(), _regressors(found))


def draw_models(found: ChoiceFit) -> np.ndarray:
    drawing, axes = figures.new_figure(1, 2, 5.2, 1.5 + 0.4 * len(found.fits))
    for panel, title, total, count in zip(
        axes[0], ("fitted trials", "held-out trials"), SUMMARY[:2], ("choices", "held_out_choices"), strict=True
    ):
        each = np.array(
            [
                [getattr(fit, total) / (getattr(fit, count) or np.nan) for fit in fits.values()]
                for fits in found.fits.values()
            ]
        )
        panel.plot(each, range(len(each)), ".-", color="0.6", linewidth=0.5)
        panel.set(title=f"{title}: a line per subject", xlabel="log-likelihood per choice")
        panel.set_yticks(range(len(each)), list(found.fits))
    return figures.pixels_saved(drawing, found.path, "models")


def longest_trial(found: ChoiceFit) -> int:
    return max(int(np.bincount(choices.trial).max()) for choices in found.data.subjects.values())


def _draw_trial(panel: Axes, found: ChoiceFit, choices: Choices, trial: int) -> None:
    assert found.data.shape
    steps, task = np.flatnonzero(choices.trial == trial), found.data.task
    layout, floor = choices.layout[steps[0]], np.zeros(len(task.neighbours))
    floor[task.moves[layout][task.moves[layout] >= 0]] = 1
    panel.imshow((floor - 0.35 * task.goals[layout]).reshape(found.data.shape), cmap="gray", vmin=0, vmax=1)
    path = np.array(np.divmod(np.append(choices.state[steps], choices.after[steps[-1]]), found.data.shape[1]))
    rows, columns = path + np.linspace(-0.25, 0.25, path.shape[1])  # so that a way taken twice shows twice
    panel.plot(columns, rows, "-o", markevery=[0], color="tab:red", linewidth=1, markersize=4)
    panel.set(xticks=[], yticks=[])


def write_simulations(found: ChoiceFit, seed: int) -> dict[str, float]:
    """Let the fitted agents run freely. Return the mean reward per trial, of each model and of the subjects."""
    data, longest, runs = found.data, longest_trial(found), {"subjects": found.data.subjects}
    for number, (name, fits) in enumerate(found.fits.items()):
        runs[name] = {
            subject: simulate(
                found.model(name), fits[subject].parameters, choices, longest, np.random.default_rng([seed, number, k])
            )
            for k, (subject, choices) in enumerate(data.subjects.items())
        }
    rows = [
        (subject, name, data.trials[subject][trial], steps, paid)
        for name, subjects in runs.items()
        for subject, choices in subjects.items()
        for trial, (steps, paid) in enumerate(
            zip(np.bincount(choices.trial).tolist(), np.bincount(choices.trial, choices.reward).tolist(), strict=True)
        )
        if steps
    ]
    write_csv(found.path, "simulated.csv", ("subject", "model", "trial", "moves", "reward"), rows)
    if data.shape:
        subject, trials = next(iter(data.subjects)), np.unique(next(iter(data.subjects.values())).trial)
        shown = trials[np.unique(np.linspace(0, len(trials) - 1, SHOWN_TRIALS).astype(int))]
        names = [name for name in runs if name not in BASELINES]
        drawing, axes = figures.new_figure(len(names), len(shown), 1.9, 1.9)
        for row, name in zip(axes, names, strict=True):
            for panel, trial in zip(row, shown, strict=True):
                _draw_trial(panel, found, runs[name][subject], trial)
            row[0].set_ylabel(subject[:20] if name == "subjects" else name, parse_math=False)
        for panel, trial in zip(axes[0], shown, strict=True):
            panel.set_title(f"trial {data.trials[subject][trial][:20]}", parse_math=False)
        figures.save(drawing, found.path, "paths")
    return {name: float(np.mean([row[4] for row in rows if row[1] == name])) for name in runs}
