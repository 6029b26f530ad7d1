"""A fit in a maze takes every goal to pay alike, and nothing else to pay. A column of rewards may show otherwise."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.fit.choices.trials import Trial
from torchsr.trainers.readers.names import column_flags
from torchsr.trainers.readers.table import Table


def _is_as_assumed(rewards: np.ndarray, at_goal: np.ndarray, usual: float) -> bool:
    """A trial's reward may stand on the rows at its goal, or on all its rows."""
    if not at_goal.any():
        return not rewards.any()
    if (rewards == usual).all():
        return usual > 0
    return usual > 0 and not rewards[~at_goal].any() and set(rewards[at_goal].tolist()) - {0} == {usual}


def check_rewards(table: Table, trials: Sequence[Trial], at_goal: np.ndarray) -> None:
    """Stop at the first trial that was paid otherwise. ``at_goal`` has an entry for each row of the table."""
    rewards = np.asarray(pd.to_numeric(table.labels("reward"), errors="coerce"), dtype=float)
    if np.isnan(rewards).all():
        return
    rewards = np.nan_to_num(rewards)
    usual = float(rewards.max())
    for trial in trials:
        if not _is_as_assumed(rewards[trial.rows], at_goal[trial.rows], usual):
            raise UserError(
                f"In a maze, a fit takes every G to pay alike and nothing else to pay, but the column "
                f"'{table.title('reward')}' of {table.name} says otherwise in trial {trial.label} of subject "
                f"{trial.subject}. Fit states, actions and rewards without --mazes, as a run's decisions.csv has them. "
                f"Or to ignore that column, add {column_flags({'reward': ''})}."
            )
