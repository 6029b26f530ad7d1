"""What choices look like without any model: stay probabilities and learning curves."""

import numpy as np

from torchsr.fit.data import Choices
from torchsr.fit.setup import Setup


def stays(choices: Choices, real: Choices, setup: Setup, usual_reward: float) -> np.ndarray:
    """Return [stays or trials, rewarded or not, common or rare], for the first choices of trials.

    To stay is to choose as in the last trial that began in that state, where that can be done. That trial counts as
    rewarded if it paid more than ``usual_reward``. Only the two-step task has rare transitions.
    """
    firsts = np.flatnonzero(choices.first)
    state, action, last = choices.state[firsts], choices.action[firsts], choices.part(firsts).previous_visits()
    unpaid = np.add.reduceat(choices.reward, firsts) <= usual_reward
    rare = ~setup.two_step.is_common(choices, real) if setup.two_step else np.zeros_like(unpaid)
    offered = setup.task.moves[choices.layout[firsts], state] >= 0
    counted = (last >= 0) & offered[np.arange(len(last)), action[last]] & (offered.sum(1) > 1)
    kind = (2 * unpaid + rare)[last]
    return np.stack([np.bincount(kind, own, 4) for own in (counted & (action == action[last]), counted)]).reshape(
        2, 2, 2
    )


def by_trial(choices: Choices, edges: np.ndarray) -> np.ndarray:
    """Return [reward, moves or trials, window]: sums over the windows of trials between the edges."""
    window, begins = np.searchsorted(edges, choices.trial, "right") - 1, np.diff(choices.trial, prepend=-1) != 0
    return np.stack([np.bincount(window, own, len(edges) - 1) for own in (choices.reward, None, begins)])
