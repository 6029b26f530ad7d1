"""How much work a fit of choices takes on."""

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.recordings import Recordings
from torchsr.trainers.fit.choices.rivals import Rivals
from torchsr.trainers.fit.choices.tasks import MOST_ACTIONS

MOST_VALUES = 30_000_000  # one for each action at each of a subject's choices
MOST_MOVES = 20_000_000  # that are simulated together
MOST_STARTS = 10_000_000  # of all subjects


def check_work(data: Recordings, rivals: Rivals, options: ChoiceOptions) -> None:
    subjects = data.subjects.values()
    longest = max(int(np.bincount(choices.trial).max()) for choices in subjects)
    moves = longest * max(int(choices.trial[-1]) + 1 for choices in subjects)
    values = len(data.actions) * max(len(choices.state) for choices in subjects)
    simulated = options.recover or 0
    sizes = {
        "One subject's choices times the actions": (values, MOST_VALUES),
        "One subject's trials times the moves of the longest trial": (moves, MOST_MOVES),
        "--recover-subjects times the choices of one": (simulated * values // len(data.actions), MOST_MOVES),
        "--starts times the subjects": ((options.starts or 1) * max(len(subjects), simulated), MOST_STARTS),
    }
    for product, (size, limit) in sizes.items():
        if size > limit:
            raise UserError(f"{product} is {size:,}, and the limit is {limit:,}.")
    if rivals.agents and len(data.actions) > MOST_ACTIONS:
        name = next(iter(rivals.agents))
        raise UserError(
            f"--models: the data have {len(data.actions)} actions, and the limit for {name} is {MOST_ACTIONS}."
        )
