"""What choices look like without any model: stay probabilities and learning curves."""

import numpy as np

from torchsr.fit.data import Choices
from torchsr.fit.setup import Setup


def stays(
    choices: Choices, real: Choices, setup: Setup, usual_reward: float, probabilities: np.ndarray | None = None
) -> np.ndarray:
    """Return [stays or trials, rewarded or not, common or rare], for the first choices of trials.

    To stay is to choose as in the last trial that began in that state, where that can be done. That trial counts as
    rewarded if it paid more than ``usual_reward``. Only the two-step task has rare transitions. With
    ``probabilities``, which are [choice, action], the stays are those that they predict after the ``choices``.
    """
    firsts = np.flatnonzero(choices.first)
    state, action, last = choices.state[firsts], choices.action[firsts], choices.part(firsts).previous_visits()
    unpaid = np.add.reduceat(choices.reward, firsts) <= usual_reward
    rare = ~setup.two_step.is_common(choices, real) if setup.two_step else np.zeros_like(unpaid)
    offered = setup.task.moves[choices.layout[firsts], state] >= 0
    counted = (last >= 0) & offered[np.arange(len(last)), action[last]] & (offered.sum(1) > 1)
    kind = (2 * unpaid + rare)[last]
    stayed = action == action[last] if probabilities is None else probabilities[firsts, action[last]]
    return np.stack([np.bincount(kind, own, 4) for own in (counted * stayed, counted)]).reshape(2, 2, 2)


def by_trial(choices: Choices, edges: np.ndarray) -> np.ndarray:
    """Return [reward, moves or trials, window]: sums over the windows of trials between the edges."""
    window, begins = np.searchsorted(edges, choices.trial, "right") - 1, np.diff(choices.trial, prepend=-1) != 0
    return np.stack([np.bincount(window, own, len(edges) - 1) for own in (choices.reward, None, begins)])


def best_so_far(choices: Choices, setup: Setup) -> np.ndarray:
    """Return, for each choice, the offered action that has earned most on average in its state since any reset.

    An action earns the rewards until its trial ends. The result is -1 if several tie, or fewer than two were tried.
    """
    firsts = np.flatnonzero(choices.first)
    paid_before = np.append(0, choices.reward.cumsum())
    ends = np.append(firsts[1:], len(choices.first))
    earned = paid_before[ends[choices.first.cumsum() - 1]] - paid_before[:-1]
    offered = setup.task.moves[choices.layout, choices.state] >= 0
    taken = choices.action[:, None] == np.arange(offered.shape[1])
    sums, counts = np.zeros((2, *taken.shape))
    for step, last in enumerate(choices.previous_visits().tolist()):
        if last >= 0:
            sums[step] = sums[last] + taken[last] * earned[last]
            counts[step] = counts[last] + taken[last]
    known = offered & (counts > 0)
    means = np.where(known, sums / counts.clip(1), -np.inf)
    is_best = np.isclose(means, means.max(1, keepdims=True))
    return np.where((known.sum(1) > 1) & (is_best.sum(1) == 1), means.argmax(1), -1)


def best_by_trial(choices: Choices, best: np.ndarray, probabilities: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return [expected choices of the ``best`` action or choices that had one, window]."""
    steps = np.flatnonzero(best >= 0)
    window = np.searchsorted(edges, choices.trial[steps], "right") - 1
    return np.stack([np.bincount(window, own, len(edges) - 1) for own in (probabilities[steps, best[steps]], None)])
