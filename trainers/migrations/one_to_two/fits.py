"""Fits. Those of graphs and of contexts are the same in both formats."""

from torchsr.trainers.migrations.contents import FittedChoices, Table

# 765cd15 did not say what the data left undetermined, or how its searches went.
UNKNOWN_OF_A_FIT = {"undetermined": {}, "starts": None, "settled": None}


def fit_config(table: Table) -> Table:
    """Return a fit's config. No option of a fit has changed its meaning."""
    return table


def choice_fit(fit: FittedChoices) -> None:
    for by_subject in fit.notes["fits"].values():
        for subject, own in by_subject.items():
            by_subject[subject] = UNKNOWN_OF_A_FIT | own
