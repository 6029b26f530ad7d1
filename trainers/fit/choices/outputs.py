"""The tables of the fitted models, and the picture that compares them."""

import itertools
from collections.abc import Iterator, Sequence
from textwrap import shorten

import numpy as np

from torchsr.fit.fits import settings_of
from torchsr.fit.identifiability import CONFOUNDED, IDLE, INERT
from torchsr.fit.likelihood import explain
from torchsr.fit.models import Model
from torchsr.fit.selection import select_model, shared_wins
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
WHY_UNDETERMINED = {
    INERT: "it changes the chance of no choice that is fitted",
    CONFOUNDED: "it acts just as other parameters do, whose estimates hold only with it fixed",
    IDLE: "it makes no difference at the other parameters' best values",
}


def _text(number: float | None) -> str:
    return "" if number is None else f"{number:.10g}"


def write_fits(found: ChoiceFit) -> None:
    names = list(dict.fromkeys(name for fits in found.fits.values() for name in next(iter(fits.values())).parameters))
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
    rows, grouped = [], ["group"] * bool(found.data.groups)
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
                    fit.starts,
                    int(bool(fit.settled)),
                    *[found.data.groups.get(subject, "")] * len(grouped),
                ]
            )
    write_csv(
        found.path,
        "fits.csv",
        [
            *header,
            "at_bound",
            *(f"{name}_{end}" for name in names for end in ("low", "high")),
            "undetermined",
            "starts",
            "settled",
            *grouped,
        ],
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


def unsettled_warnings(found: ChoiceFit) -> Iterator[str]:
    for model, fits in found.fits.items():
        if subjects := [subject for subject, fit in fits.items() if not fit.settled]:
            why = "the last round of its search still found a higher likelihood. Try more --starts"
            if found.config["hierarchical"]:
                why = "its prior, or a subject's best point under that prior, was still changing"
            yield f"The fit of {model} did not settle for subject {shorten(', '.join(subjects), 80)}: {why}."


def summary_of(found: ChoiceFit, subjects: Sequence[str], seed: int) -> dict[str, dict[str, float]]:
    """Compare the models over some subjects. The evidence for a model is −BIC / 2."""
    table = np.array(
        [
            [[getattr(fits[subject], name) for name in SUMMARY[:4]] for subject in subjects]
            for fits in found.fits.values()
        ]
    )
    wins = shared_wins(table[..., 3].T)
    columns = np.column_stack([table.sum(1), wins, *select_model(-table[..., 3].T / 2, np.random.default_rng(seed))])
    return {
        model: dict(zip(SUMMARY, row, strict=True)) for model, row in zip(found.fits, columns.tolist(), strict=True)
    }


def write_summary(found: ChoiceFit, seed: int) -> dict[str, dict[str, float]]:
    """Write ``models.csv``, and return it by model."""
    summary = summary_of(found, list(found.data.subjects), seed)
    write_csv(
        found.path,
        "models.csv",
        ("model", *SUMMARY),
        ((model, *map(_text, scores.values())) for model, scores in summary.items()),
    )
    return summary


def _regressors(found: ChoiceFit, models: Sequence[Model]) -> Iterator[Sequence[object]]:
    """A mixture's value and error are its parts', weighted by their inverse temperatures."""
    data, settings = found.data, [settings_of(found.fits[model.name].values()) for model in models]
    explained = [explain(model, found.cohort, own) for model, own in zip(models, settings, strict=True)]
    weights = [
        model.weights(own, len(data.subjects))[:, 0, : len(model.parts)]
        for model, own in zip(models, settings, strict=True)
    ]
    for k, (subject, choices) in enumerate(data.subjects.items()):
        states = (data.sets, choices.layout) if data.sets and len(data.states) == 1 else (data.states, choices.state)
        labelled = (data.trials[subject], choices.trial), states, (data.actions, choices.action)
        where = [choices.row.tolist(), *([labels[number] for number in own.tolist()] for labels, own in labelled)]
        for model, explanations, weight in zip(models, explained, weights, strict=True):
            own, shares, steps = next(explanations), weight[k] / weight[k].sum(), np.arange(len(choices.state))
            values = shares @ own.values[:, steps, choices.action] * (1 if model.parts[0].temperatures else np.nan)
            learned = (
                [float(f"{x:.6g}") if x == x else "" for x in part.tolist()] for part in (values, shares @ own.errors)
            )
            chances = (part.round(6).tolist() for part in (0 - own.logs, np.exp(own.logs)))
            later = (steps >= found.fits[model.name][subject].choices).astype(int).tolist()
            yield from zip(itertools.repeat(subject), itertools.repeat(model.name), *where, *learned, *chances, later)


def write_regressors(found: ChoiceFit, models: Sequence[Model]) -> None:
    header = "subject model row trial state action value prediction_error surprise choice_probability held_out"
    write_csv(found.path, "regressors.csv", header.split(), _regressors(found, [own for own in models if own.parts]))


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
