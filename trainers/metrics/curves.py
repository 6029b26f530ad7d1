"""Learning curves: the population's episodes, summarised per window of steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.trainers.train.backends.runner import Episodes

# Windows widen with time, 16 to each doubling. Their number so stays small, and extending a run moves none of them.
EDGES = np.cumsum(np.repeat(25 << np.arange(-1, 46).clip(0), 16))
MEASURES = ("steps", "return")
SUMS = 1 + len(MEASURES)  # the episodes, and their total of each measure
FINISHERS = "episodes/n"  # the agents that ended an episode in a window
REWARD = "reward/per_1000_steps"
LEVELS = np.linspace(0, 1, 41)
# A window's summary: the agents that finished an episode in it, their episodes, and then for each measure its
# sum over episodes, its sum over agents' means, and those means' quantiles.
_PER_MEASURE = 2 + len(LEVELS)
COLUMNS = 2 + len(MEASURES) * _PER_MEASURE


@kernel
def _add_up(records: np.ndarray, cursor: np.ndarray, stop: np.ndarray, edge: int, sums: np.ndarray) -> None:
    for agent in range(len(cursor)):
        while cursor[agent] < stop[agent] and records[cursor[agent]].end <= edge:
            record = records[cursor[agent]]
            sums[agent, 0] += 1
            sums[agent, 1] += record.steps
            sums[agent, 2] += record.total_reward
            cursor[agent] += 1


class Curves:
    """One chunk's curves: summaries of the windows that have closed, and each agent's sums in the open one."""

    def __init__(self, agents: int) -> None:
        self.closed = np.zeros((0, COLUMNS))
        self.open = np.zeros((agents, SUMS))

    def add(self, episodes: Episodes, now: int) -> None:
        stop = np.cumsum(episodes.counts, dtype=np.int64)
        cursor, closed = stop - episodes.counts, [self.closed]
        for edge in EDGES[len(self.closed) :]:
            _add_up(episodes.records, cursor, stop, edge, self.open)
            if edge >= now:
                break
            closed.append(self._summary())
            self.open[:] = 0
        self.closed = np.concatenate(closed)

    def summaries(self) -> np.ndarray:
        """Return all windows so far, the open one last."""
        return np.concatenate([self.closed, self._summary()])

    def _summary(self) -> np.ndarray:
        sums = self.open[self.open[:, 0] > 0]
        if not len(sums):
            return np.zeros((1, COLUMNS))
        parts = [[len(sums), sums[:, 0].sum()]]
        for totals in sums[:, 1:].T:
            means = np.sort(totals / sums[:, 0])
            parts += [[totals.sum(), means.sum()], means[np.rint(LEVELS * (len(means) - 1)).astype(int)]]
        return np.concatenate(parts)[None]


class Point(NamedTuple):
    """The population in one window."""

    step: int
    scalars: dict[str, float]
    """By TensorBoard tag. A measure is missing if under half of the agents ended an episode: they are the quick."""


def points(chunks: Sequence[np.ndarray], rates: np.ndarray, agents: int, now: int, first: int = 0) -> list[Point]:
    """Merge the chunks' summaries, from window ``first`` on. Across chunks, quantiles are good to one part in 40.

    ``rates`` is the reward per 1,000 steps in each window.
    """
    merged = []
    for window in range(first, max(map(len, chunks))):
        rows = np.stack([chunk[window] for chunk in chunks if window < len(chunk)])
        begin, end = int(EDGES[window - 1]) if window else 0, min(int(EDGES[window]), now)
        finishers, episodes = rows[:, :2].sum(0)
        scalars = {"episodes/per_1000_steps": 1000 * episodes / agents / (end - begin), FINISHERS: finishers}
        if not np.isnan(rates[window]):
            scalars[REWARD] = rates[window]
        for name, part in zip(MEASURES, np.split(rows[:, 2:], len(MEASURES), axis=1), strict=True):
            if 2 * finishers >= agents:
                order = np.argsort(part[:, 2:], axis=None)
                weight = np.cumsum(np.repeat(rows[:, 0], len(LEVELS))[order])
                low, median, high = part[:, 2:].ravel()[
                    order[np.searchsorted(weight, weight[-1] * np.array([0.1, 0.5, 0.9]))]
                ]
                scalars |= {
                    f"{name}/mean": part[:, 1].sum() / finishers,
                    f"{name}/q10": low,
                    f"{name}/median": median,
                    f"{name}/q90": high,
                }
        merged.append(Point(end, scalars))
    return merged
