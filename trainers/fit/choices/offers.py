"""Options that are offered in changing sets, and keep their value from one set to the next."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.response_codes import CODE
from torchsr.trainers.readers import twins
from torchsr.trainers.readers.cells import flag, names_of, spelling
from torchsr.trainers.readers.table import Own, Table

NO_PLACES = ["none"]
RARE = 0.1  # of the rows


def _by_name(response: str, columns: Sequence[str]) -> int:
    """Return the one column that has the response as a word of its name, or as that word's first letter; or -1."""
    words = [{name, *re.split(r"[\W_]+", name)} for name in columns]
    shared = set.intersection(*words)
    for forms in (words, [{word[:1] for word in own - shared if word.isalpha() and len(word) > 1} for own in words]):
        named = [place for place, own in enumerate(forms) if response.casefold() in own]
        if len(named) == 1:
            return named[0]
    return -1


def _series(places: int) -> list[list[str]]:
    """Return the ways to number the places: from 1, from 0, or around 0."""
    half = places // 2
    around = [number for number in range(-half, half + 1) if number or places % 2]
    return [list(map(str, numbers)) for numbers in (range(1, places + 1), range(places), around)]


def _places(table: Table, counts: pd.Series, columns: Sequence[str]) -> dict[str, int]:
    """Return the column that each response stands for, in the reading that explains the most rows."""
    readings = [{response: place for place, response in enumerate(series)} for series in _series(len(columns))]
    named = {response: _by_name(response, columns) for response in counts.index if not response.isdecimal()}
    readings.append({response: place for response, place in named.items() if place >= 0})
    readings = [{response: own[response] for response in counts.index if response in own} for own in readings]
    explained = [int(counts[list(own)].sum()) for own in readings]
    best = readings[int(np.argmax(explained))]
    if explained.count(counts.sum()) > 1 and any(own != best for own in readings if len(own) == len(counts)):
        raise UserError(
            f"The column '{table.title('action')}' of {table.name} has only {', '.join(sorted(best))}, so it does not "
            f"show where the places count from. Give the response for each of {', '.join(columns)}, as in "
            f"--places {','.join(_series(len(columns))[0])} or --places {','.join(_series(len(columns))[1])}."
        )
    return best


def _unexplained(
    table: Table, wrong: np.ndarray, actions: np.ndarray, offers: np.ndarray, columns: Sequence[str]
) -> UserError:
    """Advise ``--missing`` only for a response that is never right, and that is rare or looks like a code."""
    row = int(wrong.argmax())
    response = actions[row]
    same = actions == response
    problem = f"has {response!r}, and the options there are {', '.join(filter(None, offers[row]))}."
    if not wrong[same].all() or (wrong.mean() < RARE and response in offers and not re.fullmatch(r"-?\d", response)):
        return table.fault(row, "action", f"{problem} Correct it, or add --skip-invalid to leave out such rows.")
    places = (
        f"give the response for each of {', '.join(columns)}, with --places {','.join('ABCDEFGHIJ'[: len(columns)])}"
    )
    responses = set(actions) - {""}
    may_be_place = any(response in series and responses.issuperset(series) for series in _series(len(columns)))
    looks_coded = re.fullmatch(f"0|{CODE}", response.lower()) and not may_be_place
    if wrong.mean() < 0.5 and len(responses) > len(columns) and (same.mean() < RARE or looks_coded):
        advice = f"If it is a code for no response, add {flag('--missing', response)}. If it is a place, {places}."
    elif may_be_place:
        advice = f"Of {', '.join(sorted(responses)[:10])}, {places}, and any code for no response with --missing CODE."
    else:
        advice = f"A response must be an option in every row, or else its place. For places, {places}."
    return table.fault(row, "action", f"{problem} {advice}")


def _offered(table: Table, columns: Sequence[str]) -> np.ndarray:
    for name in columns:
        if name not in table.header:
            advice = suggest(name, filter(None, table.header))
            raise UserError(f"--offers: {table.name} has no column '{name}'. {advice}")
    offers = np.column_stack([table.labels(Own(name)) for name in columns])
    offers = twins.unified(table, "options", offers, twins.if_words)
    for label in pd.unique(offers.ravel()):
        if re.fullmatch(r"-\d+|999+", label) and (rows := (offers == label).any(1) & table.account.kept).any():
            column = Own(columns[int((offers == label).any(0).argmax())])
            table.refuse_code(column, label, rows, "would count as one more option")
    return offers


def read_offers(table: Table, options: ChoiceOptions, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the option that each row chose, and [row, place] those on offer. An empty cell offers none."""
    columns = names_of(options.offers or ())
    offers = _offered(table, columns)
    answered = (actions != "") & table.account.kept
    response, responses = pd.factorize(actions)
    spellings = {twins.folded(label): label for label in pd.unique(offers.ravel())}
    known = set(offers.flat) if options.case == "keep" else set(spellings.values())
    labels = [
        own if own in known or options.case == "keep" else spellings.get(twins.folded(own), own) for own in responses
    ]
    as_labels = np.array(labels, dtype=object)[response]
    as_labels[~(offers == as_labels[:, None]).any(1)] = ""

    by_label = (as_labels != "")[answered].mean() if answered.any() else 1.0
    if options.places == NO_PLACES:
        places = {}
    elif options.places:
        if len(options.places) != len(columns):
            raise UserError(f"--places needs a response for each of the {len(columns)} columns of --offers, or none.")
        given = [spelling(label).casefold() for label in options.places]
        places = {own: given.index(own.casefold()) for own in responses if own.casefold() in given}
    elif by_label == 1 and len(set(actions[answered])) != len(columns):
        places = {}
    else:
        places = _places(table, pd.Series(actions[answered]).value_counts(), columns)
    place = np.array([places.get(own, -1) for own in responses])[response]
    as_places = np.where(place >= 0, offers[np.arange(len(offers)), place], "")
    by_place = (as_places != "")[answered].mean() if answered.any() else 0.0

    if not options.places and by_label == by_place == 1 and (as_labels != as_places)[answered].any():
        in_order = ",".join(sorted(places, key=places.__getitem__))
        raise UserError(
            f"The column '{table.title('action')}' of {table.name} may hold the chosen option, or its place. Add "
            f"--places none for the option, or --places={in_order} for its place."
        )
    is_place = options.places != NO_PLACES and (bool(options.places) or by_place > by_label)
    chosen = as_places if is_place else as_labels
    wrong = answered & (chosen == "")
    if wrong.any() and not (options.skip_invalid and wrong.mean() < RARE):
        raise _unexplained(table, wrong, actions, offers, columns)
    table.account.leave_out(wrong, "with a response that was not on offer")
    meanings = ", ".join(f"{own} is {columns[places[own]]}" for own in sorted(places, key=places.__getitem__))
    reading = f"the chosen option's place: {meanings}" if is_place else "the chosen option itself, and not as its place"
    notify(f"The column '{table.title('action')}' is read as {reading}.")
    return chosen, offers
