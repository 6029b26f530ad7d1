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

    def __init__(self, agents: int, first: int = 0, settings: int = 0) -> None:
        self.closed = np.zeros((0, COLUMNS))
        self.open = np.zeros((agents, SUMS))
        self.setting = np.arange(first, first + agents) % max(settings, 1)
        self.by_setting = np.zeros((0, settings, SUMS))
        """In a sweep, the closed windows' sums over each setting's agents."""

    def add(self, episodes: Episodes, now: int) -> None:
        stop = np.cumsum(episodes.counts, dtype=np.int64)
        cursor, closed = stop - episodes.counts, [self.closed]
        for edge in EDGES[len(self.closed) :]:
            _add_up(episodes.records, cursor, stop, edge, self.open)
            if edge >= now:
                break
            closed.append(self._summary())
            self.by_setting = self.setting_sums()
            self.open[:] = 0
        self.closed = np.concatenate(closed)

    def summaries(self) -> np.ndarray:
        """Return all windows so far, the open one last."""
        return np.concatenate([self.closed, self._summary()])

    def setting_sums(self) -> np.ndarray:
        """Return ``by_setting`` with the open window."""
        if not (settings := self.by_setting.shape[1]):
            return self.by_setting
        sums = np.stack([np.bincount(self.setting, column, settings) for column in self.open.T], 1)
        return np.concatenate([self.by_setting, sums[None]])

    def _summary(self) -> np.ndarray:
        sums = self.open[self.open[:, 0] > 0]
        if not len(sums):
            return np.zeros((1, COLUMNS))
        parts = [[len(sums), sums[:, 0].sum()]]
        for totals in sums[:, 1:].T:
            means = np.sort(totals / sums[:, 0])
            parts += [[totals.sum(), means.sum()], means[np.rint(LEVELS * (len(means) - 1)).astype(int)]]
        return np.concatenate(parts)[None]


def added(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Add two chunks' sums by window. One may have ended sooner."""
    shorter, longer = sorted((one, other), key=len)
    return np.concatenate([longer[: len(shorter)] + shorter, longer[len(shorter) :]])


class Point(NamedTuple):
    """The population in one window."""

    step: int
    scalars: dict[str, float]
    """By TensorBoard tag. A measure is missing if under half of the agents ended an episode: they are the quick."""
    episodes: float
    totals: dict[str, float]


def points(chunks: Sequence[np.ndarray], agents: int, now: int, first: int = 0) -> list[Point]:
    """Merge the chunks' summaries, from window ``first`` on. Across chunks, quantiles are good to one part in 40."""
    merged = []
    for window in range(first, max(map(len, chunks))):
        rows = np.stack([chunk[window] for chunk in chunks if window < len(chunk)])
        begin, end = int(EDGES[window - 1]) if window else 0, min(int(EDGES[window]), now)
        finishers, episodes = rows[:, :2].sum(0)
        rate, totals = 1000 * episodes / agents / (end - begin), {}
        scalars = {"episodes/per_1000_steps": rate, FINISHERS: finishers}
        for name, part in zip(MEASURES, np.split(rows[:, 2:], len(MEASURES), axis=1), strict=True):
            totals[name] = part[:, 0].sum()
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
        merged.append(Point(end, scalars, episodes, totals))
    return merged


def metrics(curve: Sequence[Point], agents: int) -> dict[str, float]:
    """Return means per episode, over the whole run and over the windows of its last tenth."""
    found = {"episodes": float(sum(point.episodes for point in curve) / agents)}
    for prefix, part in (("", curve), ("final_", [point for point in curve if point.step > 0.9 * curve[-1].step])):
        if episodes := sum(point.episodes for point in part):
            found |= {prefix + name: float(sum(point.totals[name] for point in part) / episodes) for name in MEASURES}
    return found
