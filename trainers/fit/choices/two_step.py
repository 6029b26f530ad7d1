"""The second states of the two-step task, in a table that names only their options."""

import re

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.trials import Trials
from torchsr.trainers.readers.cells import flag, spelling
from torchsr.trainers.readers.filenames import natural_key
from torchsr.trainers.readers.table import Table

FIRST_STATE = "first stage"
SIDES = {"left", "right", "l", "r", "up", "down", "top", "bottom", "upper", "lower"}
BLOCK = 10  # trials
DOUBT = 5.0  # of χ²: by so much another pairing must beat the one that the names suggest
PROOF = 12.0  # and by so much a pairing must beat both others to stand without the names


def _partner_by_name(labels: list[str]) -> int | None:
    """Return which label shares its state with the first: the next in a series, or one with the same word."""
    parts = [re.findall(r"\d+|[A-Z]?[a-z]+|[A-Z]", label) for label in labels]
    if len(set(map(len, parts))) > 1:
        return None
    differing = [words for words in zip(*parts, strict=True) if len(set(words)) > 1]
    if len(differing) == 1 and all(word.isdecimal() or len(word) == 1 for word in differing[0]):
        return 1
    halving = [words for words in differing if words.count(words[0]) == 2 and len(set(words)) == 2]
    halving = [words for words in halving if SIDES.isdisjoint(map(str.lower, words))]
    are_codes = all(len(word) == 1 for words in halving for word in words)  # A1 is the first option of state A
    if not halving or (len(halving) > 1 and not are_codes):
        return None
    return halving[0].index(halving[0][0], 1)


def _evidence(subjects: np.ndarray, firsts: np.ndarray, in_state: np.ndarray) -> float:
    """Return the χ² for a change of state that follows a change of first choice, summed over the subjects.

    Changes from trial to trial are compared, because tastes at both stages drift together and would mimic a link.
    """
    together = np.diff(firsts.astype(int)) * np.diff(in_state.astype(int)) * (np.diff(subjects) == 0)
    sums = np.bincount(subjects[1:], together)
    return float((sums**2 / np.bincount(subjects[1:], together**2).clip(1)).sum())


def _drift(subjects: np.ndarray, firsts: np.ndarray, in_state: np.ndarray) -> float:
    """Return the squared z score for slow changes in where a first choice leads. Tastes drift; transitions do not."""
    trials = pd.DataFrame({"subject": subjects, "first": firsts, "block": np.arange(len(subjects)) // BLOCK})
    choices = pd.Series(in_state, dtype=float).groupby([subjects, firsts])
    share = choices.transform("mean")
    blocks = trials.assign(excess=in_state - share, variance=share * (1 - share)).groupby(list(trials)).sum()
    blocks = blocks[blocks.variance > 0]
    freedom = max(len(blocks) - choices.ngroups, 1)
    return float(max((blocks.excess**2 / blocks.variance).sum() - freedom, 0) ** 2 / (2 * freedom))


def _partner(table: Table, trials: Trials, firsts: np.ndarray, seconds: np.ndarray, labels: list[str]) -> int:
    rows = trials.rows[table.account.kept[trials.rows]]
    subjects = pd.factorize(trials.owners.subjects[rows])[0]
    second = pd.Index(labels).get_indexer(seconds[rows])
    first = firsts[rows] == firsts[rows[0]]
    in_state = {partner: np.isin(second, (0, partner)) for partner in (1, 2, 3)}
    links = {partner: _evidence(subjects, first, own) for partner, own in in_state.items()}
    scores = {partner: links[partner] - _drift(subjects, first, own) for partner, own in in_state.items()}
    best, next_best, _ = sorted(scores, key=scores.__getitem__, reverse=True)
    named = _partner_by_name(labels)
    if named and scores[best] - scores[named] < DOUBT:
        return named
    if scores[best] > max(2 * DOUBT, scores[next_best] + PROOF):
        return best
    raise UserError(
        f"{table.name} has no column 'state2', and does not show which of the options {', '.join(labels)} belong to "
        "one state. Name two that do, with --pair A,B. Or add --column state2=NAME."
    )


def second_states(
    table: Table, trials: Trials, firsts: np.ndarray, seconds: np.ndarray, pair: list[str] | None
) -> np.ndarray:
    """The four second options must have labels of their own. ``pair`` are the two of one state, if they are given."""
    counts = pd.Series(seconds[table.account.kept]).value_counts()
    labels = sorted(counts.index, key=natural_key)
    if len(labels) != 4:
        code = (
            f", or if {counts.index[-1]!r} is a code for no response, {flag('--missing', counts.index[-1])}"
            if len(labels) > 4
            else ""
        )
        raise UserError(
            f"{table.name} has no column 'state2', so '{table.title('choice2')}' must hold four options, two for each "
            f"state. It has {len(labels)}: {', '.join(labels[:10])}. Add --column state2=NAME{code}."
        )
    if pair is None:
        one = [labels[0], labels[_partner(table, trials, firsts, seconds, labels)]]
    else:
        one = [label for label in labels if label in map(spelling, pair)]
    if len(one) != 2:
        raise UserError(f"--pair {','.join(pair or ())}: it must name two of the options {', '.join(labels)}.")
    names = " and ".join(one), " and ".join(label for label in labels if label not in one)
    notify(
        f"{table.name} has no column 'state2', so the options {names[0]} are one state's, and {names[1]} the other's."
    )
    return np.where(pd.Series(seconds).isin(one), *names).astype(object)
