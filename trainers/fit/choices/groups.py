"""What a fit says of groups of subjects."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from torchsr.core.errors import UserError
from torchsr.fit.groups import between_estimates, between_means
from torchsr.fit.hierarchy import from_line
from torchsr.fit.models import Model
from torchsr.trainers.console import print_table
from torchsr.trainers.fit.choices.fitting import Fitter
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.outputs import SUMMARY, summary_of
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.result import ChoiceFit
from torchsr.trainers.store.tables import write_csv

FEWEST_POOLED = 3
MOST_SHOWN = 40
MOST_GROUPS = 100
MOST_PAIRS = 50_000_000


def check_hierarchy(data: Recordings, options: ChoiceOptions) -> None:
    groups = len({data.groups.get(subject, "") for subject in data.subjects})
    sizes = sorted(Counter(data.groups.values()).values())
    if groups > MOST_GROUPS:
        raise UserError(f"The data have {groups:,} groups, and the limit is {MOST_GROUPS}. --column group= reads none.")
    if not options.hierarchical and (pairs := math.prod(sizes[-2:])) > MOST_PAIRS:
        raise UserError(
            f"Two groups make {pairs:,} pairs of subjects, and the limit is {MOST_PAIRS:,}. --hierarchical has none."
        )
    if options.hierarchical and len(data.subjects) < FEWEST_POOLED * groups:
        raise UserError(
            f"--hierarchical learns a prior from the subjects, so it needs at least {FEWEST_POOLED} to a group. "
            f"The data have {len(data.subjects)} subject(s) in {groups} group(s)."
        )


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.6g}"


def _population(fitter: Fitter, models: Sequence[Model]) -> Iterator[Sequence[str]]:
    for model in (model for model in models if model.name in fitter.priors):
        means, errors, spreads = fitter.priors[model.name]
        for (k, (name, own)), (g, group) in itertools.product(enumerate(model.free.items()), enumerate(fitter.groups)):
            if not np.isnan(spreads[k]):
                places = means[g, k] + 1.96 * np.array([0, -errors[g, k], errors[g, k], -spreads[k], spreads[k]])
                yield model.name, name, group, *map(_number, from_line(own, places))


def _differences(found: ChoiceFit, fitter: Fitter, models: Sequence[Model]) -> Iterator[Sequence[str]]:
    named = [number for number, label in enumerate(fitter.groups) if label]
    for model, pair in itertools.product(models, itertools.combinations(named, 2)):
        fits, prior = list(found.fits[model.name].values()), fitter.priors.get(model.name)
        for k, (name, own) in enumerate(model.free.items()):
            values = np.array([np.nan if name in fit.undetermined else fit.parameters[name] for fit in fits])
            first, second = (values[(fitter.group_of == group) & ~np.isnan(values)] for group in pair)
            if not len(first) or not len(second):
                continue
            if prior:
                difference = between_means(own, prior.means[pair, k], prior.errors[pair, k], len(first) + len(second))
            else:
                difference = between_estimates(first, second)
            yield model.name, name, fitter.groups[pair[1]], fitter.groups[pair[0]], *map(_number, difference)


def write_groups(found: ChoiceFit, fitter: Fitter, models: Sequence[Model], show: bool) -> None:
    if fitter.priors:
        header = "model", "parameter", "group", "typical", "low", "high", "subjects_low", "subjects_high"
        write_csv(found.path, "population.csv", header, _population(fitter, models))
    if not found.data.groups:
        return
    members = {
        label: np.array(fitter.names)[fitter.group_of == g].tolist() for g, label in enumerate(fitter.groups) if label
    }
    rows = (
        (label, model, len(subjects), *(f"{score:.10g}" for score in scores.values()))
        for label, subjects in members.items()
        for model, scores in summary_of(found, subjects, fitter.options.seed).items()
    )
    write_csv(found.path, "group_models.csv", ("group", "model", "subjects", *SUMMARY), rows)
    columns, differences = (
        ("model", "parameter", "group", "minus", "difference", "low", "high"),
        list(_differences(found, fitter, models)),
    )
    write_csv(found.path, "group_differences.csv", columns, differences)
    if show and differences:
        shown = [(*row[:4], *(cell and f"{float(cell):.3g}" for cell in row[4:])) for row in differences[:MOST_SHOWN]]
        print_table("Differences between groups, with 95% intervals", columns, shown)
