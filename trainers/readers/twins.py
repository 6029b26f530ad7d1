"""Labels that differ only in letter case, a final full stop or the form of a character."""

import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.table import Table

SHORTEST_WORD = 3  # letters; a and A may well be two symbols
SLIP = 0.1  # a spelling that is so much rarer than its twin is a slip of the hand

Verdict = Callable[[str, str, float], bool | None]
"""Given the commoner spelling, the other and the ratio of their counts: whether they are one, or None if in doubt."""


def folded(label: str) -> str:
    plain = unicodedata.normalize("NFKC", label).casefold()
    return plain.rstrip(".") or plain


def always(usual: str, other: str, ratio: float) -> bool:
    return True


def if_words(usual: str, other: str, ratio: float) -> bool | None:
    return True if len(usual) >= SHORTEST_WORD or ratio <= SLIP else None


def if_slip(usual: str, other: str, ratio: float) -> bool | None:
    """For what a subject sees, where RED and red may differ."""
    return True if len(usual) >= SHORTEST_WORD and ratio <= SLIP else None


def unified(table: Table, kind: str, labels: np.ndarray, are_one: Verdict) -> np.ndarray:
    """Return the labels with one spelling for each pair of twins, or stop if they may be two. ``--case`` overrules."""
    if table.reading.case == "keep":
        return labels
    numbers, distinct = pd.factorize(labels.ravel())
    forms = [folded(label) for label in distinct]
    if len(set(forms)) == len(forms):
        return labels
    counts = np.bincount(numbers)
    spellings = distinct.copy()
    commonest: dict[str, int] = {}
    merged = []
    for number in np.argsort(-counts, kind="stable").tolist():
        usual = commonest.setdefault(forms[number], number)
        if usual == number:
            continue
        pair = f"{distinct[usual]!r} and {distinct[number]!r}"
        same = table.reading.case or are_one(distinct[usual], distinct[number], counts[number] / counts[usual])
        if same is None:
            where = table.account.where(int((numbers == number).argmax()) * len(labels) // labels.size)
            raise UserError(
                f"{table.name} has the {kind} {pair}, the latter first on {where}. Add --case ignore if they are the "
                "same, or --case keep if they are two."
            )
        if same:
            spellings[number] = distinct[usual]
            merged.append(pair)
    if merged and not table.reading.case:
        notify(f"The {kind} {merged[0]} are read as one, as are any other such twins. --case keep says otherwise.")
    return np.asarray(spellings[numbers].reshape(labels.shape))
