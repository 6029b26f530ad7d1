"""The supplement's sweep over γ, the precision of the choice, at both levels."""

import itertools
from collections.abc import Callable

import numpy as np

from torchsr.analysis.statistics import margins
from torchsr.trainers import figures
from torchsr.trainers.papers.report import Claim
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vandemaele2024.trials import Condition, Size, run_trials

PRECISIONS = (0.25, 0.5, 2.0, 5.0, 10.0, 20.0)  # over the authors' range
HIGH = 0.8


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    levels = PRECISIONS[:: len(PRECISIONS) - 1] if study.options.quick else PRECISIONS
    pairs, found = list(itertools.product(levels, repeat=2)), []
    for task, space in pairs:
        condition = Condition("", {"model.task_precision": task, "model.space_precision": space})
        found.append(run_trials(study.options, size, condition, lambda _: None).success())
        report(len(found) / len(pairs))
    means, doubts = np.mean(found, 1), margins(np.array(found).T)
    least, passing, most = ((means + side * doubts > HIGH).mean() for side in (-1, 0, 1))
    statement = f"Over {HIGH:.0%} of visits pay under most pairs of precisions from {levels[0]:g} to {levels[-1]:g}."
    measured = f"{passing:.0%} of pairs; {means.min():.2f} to {means.max():.2f}"
    holds, doubt = bool(passing > 0.5), bool(least <= 0.5 < most)
    study.claims.append(Claim("precision", "Supplement", statement, "robust", measured, holds, borderline=doubt))

    drawing, axes = figures.new_figure(1, 1, 4.8, 3.8)
    panel, names = axes[0][0], [f"{level:g}" for level in levels]
    image = panel.imshow(means.reshape(len(levels), -1), origin="lower", vmin=0, vmax=1)
    for place, mean in enumerate(means):
        panel.text(*divmod(place, len(levels))[::-1], f"{mean:.2f}", ha="center", va="center")
    panel.set_xticks(range(len(levels)), names)
    panel.set_yticks(range(len(levels)), names)
    panel.set(xlabel="γ of the spatial level", ylabel="γ of the task level")
    drawing.colorbar(image, label="share of visits that paid")
    study.save_figure("precision", drawing, f"The supplement's sweep over γ. Means of {size.agents} agents.")
    rows = ((*pair, k, f"{share:.4f}") for pair, own in zip(pairs, found, strict=True) for k, share in enumerate(own))
    study.save_table("precision", ("task_precision", "space_precision", "agent", "success"), rows)
