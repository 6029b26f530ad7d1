"""Options that are offered in changing sets, and keep their value from one set to the next."""

import re
from collections.abc import Sequence

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.trainers.console import notify
from torchsr.trainers.readers.cells import flag, names_of
from torchsr.trainers.readers.table import Table


def _places(responses: set[str], columns: Sequence[str]) -> dict[str, int]:
    """Return the column that each response stands for: by its number, from 0 or from 1, or by a word of its name."""
    first = 0 if "0" in responses and str(len(columns)) not in responses else 1
    places = {str(first + place): place for place in range(len(columns))}
    for response in responses - places.keys():
        named = [
            place for place, name in enumerate(columns) if response.casefold() in (name, *re.split(r"[\W_]+", name))
        ]
        places |= dict.fromkeys([response] * (len(named) == 1 and not response.isdecimal()), named[0] if named else 0)
    return places


def read_offers(table: Table, given: Sequence[str], actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the option that each row chose, and [row, place] those on offer. An empty cell offers none."""
    columns, answered = names_of(given), actions != ""
    for name in columns:
        if name not in table.header:
            raise UserError(
                f"--offers: {table.name} has no column '{name}'. {suggest(name, filter(None, table.header))}"
            )
    offers = np.column_stack([table.labels(name) for name in columns])
    as_labels = (offers == actions[:, None]).any(1) | ~answered
    if as_labels.all():
        notify(f"The column '{table.title('action')}' is read as the chosen option itself, and not as its place.")
        return actions, offers
    places = _places(set(actions[answered]), columns)
    place = np.array([places.get(action, -1) for action in actions])
    chosen = np.where(place >= 0, offers[np.arange(len(offers)), place], "")
    as_places = (chosen != "") | ~answered
    if not as_places.all():
        row = int(max(as_labels, as_places, key=np.sum).argmin())
        raise table.fault(
            row,
            "action",
            f"has {actions[row]!r}, and the options there are {', '.join(filter(None, offers[row]))}. A response must "
            f"be an option in every row, or its place in every row. If it is a code for no response, add "
            f"{flag('--missing', actions[row])}.",
        )
    meanings = ", ".join(f"{action} is {columns[places[action]]}" for action in sorted(set(actions[answered])))
    notify(f"The column '{table.title('action')}' is read as the chosen option's place: {meanings}.")
    return chosen, offers


def are_sets(offered: dict[str, set[str]]) -> bool:
    """Return whether the states of one-step trials are sets of options, as AB and AC are, and not stimuli.

    Stimuli share the same few responses. ``offered`` has the actions that were taken in each state.
    """
    every = set().union(*offered.values())
    overlap = sum(map(len, offered.values())) > len(every) > 2
    spelled = all(action in state for state, own in offered.items() for action in own)
    return overlap and (spelled or not any(own == every for own in offered.values()))
