"""Responses that would count as one more option for every subject, but may be codes, slips or other spellings."""

import re
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from torchsr.core.errors import UserError
from torchsr.trainers.readers.cells import flag
from torchsr.trainers.readers.table import Table

RARE = 0.2  # of the count of the next rarest option
MANY = 8  # choices of an option that never pays
FEWEST_CHOICES = 20  # that show which options a subject had
NEAR = 3  # a number that is so close to the other options' is one of them
WHOLE = r"-?\d{1,9}"
CODE = (
    r"-\d+|9+|[-?.]|na|n/a|nan|null|none|no[ _-]?(resp(onse)?|answer|choice|key)|miss(ed|ing)?|timed?[ _-]?out|"
    r"omi(t|tted|ssion)|(too[ _-]?)?(late|slow|early|fast)|abort(ed)?|invalid"
)


class Option(NamedTuple):
    label: str
    chosen: int
    is_paid: bool
    varies: bool
    """Whether its rewards do."""


def _is_series(labels: list[str]) -> bool:
    """Return whether labels count on, as -1, 0, 1 or A, B, C do."""
    if all(re.fullmatch(WHOLE, label) for label in labels):
        numbers = list(map(int, labels))
    elif all(len(label) == 1 for label in labels):
        numbers = list(map(ord, labels))
    else:
        return False
    return max(numbers) - min(numbers) == len(numbers) - 1


def _meant(own: Option, others: list[Option]) -> list[str]:
    """Return the words of which this is the initial, or a rare misspelling."""
    words = [other.label for other in others if other.label.isalpha() and len(other.label) > 2]
    if len(own.label) == 1:
        return [word for word in words if word[0].casefold() == own.label.casefold()]
    if len(others) > 1 and own.chosen < RARE * min(other.chosen for other in others):
        return get_close_matches(own.label, words, cutoff=0.75)
    return []


def _may_be_code(own: Option, others: list[Option], choices: int) -> bool:
    """``others`` are the options beside it in its states. A missed response is never paid, and has a single outcome."""
    is_coded = re.fullmatch(CODE, own.label.lower()) is not None
    if not others:  # it has a state to itself, which may be the same code
        return (is_coded or own.label == "0") and own.chosen < RARE * choices and not own.is_paid
    labels = [other.label for other in others]
    in_series = _is_series([own.label, *labels])
    if re.fullmatch(r"-?99+", own.label):
        return not in_series and len(others) < 20
    if len(others) == 1:
        return False
    is_idle = not (own.varies or own.is_paid)
    is_rare = own.chosen < RARE * min(other.chosen for other in others)
    stands_out = is_rare or (own.chosen >= MANY and all(other.is_paid for other in others))
    if in_series:
        if not (is_idle and re.fullmatch(WHOLE, own.label) and _is_series(labels)):
            return False
        if own.label in ("0", "-1") and int(own.label) < min(map(int, labels)):
            return stands_out or all(other.varies for other in others)
        return is_rare and len(others) == 2
    numbers = [int(label) for label in labels if re.fullmatch(WHOLE, label)]
    if len(numbers) < len(labels):
        return is_coded or (is_idle and (stands_out or own.label == "0"))
    if re.fullmatch(WHOLE, own.label) and min(numbers) - NEAR <= int(own.label) <= max(numbers) + NEAR:
        return is_idle and own.label == "-1"  # some numbered options were never taken
    return is_coded or is_idle or is_rare


def check_responses(table: Table, key: str, states: np.ndarray, actions: np.ndarray, outcomes: np.ndarray) -> None:
    """Stop at a response that looks like a code. ``outcomes`` has the total reward of each row's trial."""
    kept = table.account.kept
    state = pd.factorize(states[kept])[0]
    action, labels = pd.factorize(actions[kept])
    counts = np.bincount(state * len(labels) + action, minlength=(state.max() + 1) * len(labels))
    counts = counts.reshape(-1, len(labels))
    by_action = pd.Series(outcomes[kept]).groupby(action)
    is_paid = (by_action.max() > 0).tolist()
    varies = (by_action.min() < by_action.max()).tolist()
    for number, label in enumerate(labels):
        chosen = counts[counts[:, number] > 0].sum(0).tolist()
        options = {n: Option(labels[n], chosen[n], is_paid[n], varies[n]) for n in np.flatnonzero(chosen).tolist()}
        own = options.pop(number)
        if (meant := _meant(own, list(options.values()))) and not table.is_vouched(label):
            raise table.fault(
                int((kept & (actions == label)).argmax()),
                key,
                f"has {label!r}, which would count as an option beside {meant[0]!r}. If they are one, spell them "
                f"alike. If they are two, add {flag('--not-missing', label)}.",
            )
        if _may_be_code(own, list(options.values()), len(action)):
            table.refuse_code(key, label, kept & (actions == label), "would count as one more option")


def check_shared(table: Table, key: str, subjects: np.ndarray, actions: np.ndarray) -> None:
    """Stop if some subjects have none of their options in common with the others, as L, R and left, right."""
    kept = table.account.kept
    subject = pd.factorize(subjects[kept])[0]
    action, labels = pd.factorize(actions[kept])
    counts = csr_array((np.ones(len(action)), (subject, action)))
    if (counts > 0).sum(1).min() < 2 or counts.sum(1).min() < FEWEST_CHOICES:
        return
    kinds, kind = connected_components(counts.T @ counts)
    if kinds > 1:
        one, other = (", ".join(labels[kind == number][:5]) for number in (0, 1))
        raise UserError(
            f"In the column '{table.title(key)}' of {table.name}, some subjects choose among {one}, and others among "
            f"{other}. Give all of them the same labels, or name the columns of each trial's options with --offers. "
            "If everyone was offered all these options, add --actions all."
        )
