"""Each agent's reward over time, in a world where the ends of episodes do not say when it was paid."""

import numpy as np

from torchsr.trainers.metrics.windows import Standing
from torchsr.trainers.train.backends.runner import Episodes

WINDOWS = 20  # of equal length, into which a comparison divides a run


class Earnings:
    """One chunk's moves and rewards, in stretches of the run."""

    def __init__(self, agents: int) -> None:
        self.stretches = [np.zeros((agents, 2))]
        """Each is [agent, (moves, reward)]. The last is still open."""

    def add(self, episodes: Episodes, before: Standing, after: Standing, closes: bool) -> None:
        stretch = self.stretches[-1]
        owner = np.repeat(np.arange(len(stretch)), episodes.counts)
        stretch[:, 0] += np.bincount(owner, episodes.records["steps"], len(stretch)) + after.steps - before.steps
        stretch[:, 1] += np.bincount(owner, episodes.records["total_reward"], len(stretch))
        stretch[:, 1] += after.reward - before.reward
        if closes:
            self.stretches.append(np.zeros_like(stretch))


def paid_by(stretches: np.ndarray, moves: np.ndarray, reward: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return what each agent had been paid after so many moves, as [agent, edge]; NaN before the record begins.

    ``moves`` and ``reward`` are the agents' totals at the end. Within a stretch, reward is taken to come evenly.
    """
    later = np.concatenate([stretches[::-1].cumsum(0)[::-1], np.zeros_like(stretches[:1])])
    marks = np.stack([moves, reward], 1) - later
    return np.array([np.interp(edges, own[:, 0], own[:, 1], left=np.nan) for own in marks.swapaxes(0, 1)])
