"""Fits. Those of graphs and of contexts are the same in both formats."""

import torch

from torchsr.trainers.migrations.contents import FittedChoices, Table

# 765cd15 did not say what the data left undetermined, or how its searches went.
UNKNOWN_OF_A_FIT: Table = {"undetermined": {}, "starts": None, "settled": None}


def fit_config(table: Table) -> Table:
    """Return a fit's config. ``hybrid`` had no habit for its second choices."""
    if any("hybrid" in name.replace(" ", "").split("+") for name in table.get("models", [])):
        return table | {"fix": table.get("fix", {}) | {"second_repeat": 0.0}}
    return table


def choice_fit(fit: FittedChoices) -> None:
    for by_subject in fit.notes["fits"].values():
        for subject, own in by_subject.items():
            by_subject[subject] = UNKNOWN_OF_A_FIT | own
    for subject in range(len(fit.notes["subjects"])):  # nothing began afresh with a session
        fit.tensors[f"{subject}.reset"] = torch.zeros_like(fit.tensors[f"{subject}.first"])
