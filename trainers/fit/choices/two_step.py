"""The two-step task, with a row for each trial."""

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.readers.table import Table

FIRST_STATE = "first stage"


def second_states(table: Table, choices: np.ndarray) -> np.ndarray:
    """Without a column of them, the four second options must have labels of their own, two for each state."""
    if "state2" in table:
        return table.labels("state2")
    labels = sorted(set(choices[table.account.kept]) - {""}, key=lambda label: (len(label), label))
    if len(labels) != 4:
        raise UserError(
            f"{table.name} has no column 'state2', so '{table.title('choice2')}' must hold four options, two for each "
            f"state. It has {len(labels)}: {', '.join(labels[:10])}. Add --column state2=NAME, or if one of these is a "
            "code for no response, --missing LABEL."
        )
    pairs = [" and ".join(labels[first : first + 2]) for first in (0, 2)]
    notify(
        f"{table.name} has no column 'state2', so the options {pairs[0]} are one state's, and {pairs[1]} the other's."
    )
    states = {label: pairs[place // 2] for place, label in enumerate(labels)}
    return np.array([states.get(choice, "") for choice in choices], dtype=object)
