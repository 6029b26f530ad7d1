"""Sums over each window of steps and each setting. Here a reward counts in the window in which it is paid."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.core.schedule import CORRECT, JUDGED, Schedule
from torchsr.trainers.metrics.curves import EDGES
from torchsr.trainers.metrics.groups import Groups
from torchsr.trainers.train.backends.runner import Episodes

# The episodes that ended, with their steps and returns; the window's own reward and moves; and the verdicts.
COLUMNS = ("episodes", "steps", "return", "paid", "moved", "judged", "correct")
_EPISODES, _STEPS, _RETURN, _PAID, _MOVED, _JUDGED, _CORRECT = range(len(COLUMNS))
RATE = "reward_per_1000_steps"
LATE = 0.9  # the share of a run after which the final metrics are taken


class Standing(NamedTuple):
    """Where the agents stand between two blocks. An array of one number holds for them all."""

    time: np.ndarray
    steps: np.ndarray
    """Of the episode under way."""
    reward: np.ndarray
    """Of the episode under way."""

    @classmethod
    def of(cls, schedule: Schedule) -> "Standing":
        """Bring no more from the device than ``add`` needs."""
        time = schedule.time
        if time.min() == time.max():
            time = time[:1]
        if episodes_tell_all(schedule):
            return cls(time.cpu().numpy().copy(), np.zeros(1, np.int64), np.zeros(1))
        parts = (time, schedule.episode_steps, schedule.episode_reward)
        return cls(*(part.cpu().numpy().copy() for part in parts))


def episodes_tell_all(schedule: Schedule) -> bool:
    """Return whether the finished episodes show when each reward was paid. If not, blocks must end with the windows."""
    return schedule.pays_at_the_end and not schedule.rests


@kernel
def _add_up(
    records: np.ndarray,
    counts: np.ndarray,
    before: Standing,
    after: Standing,
    counts_rest: bool,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    """``sums`` has the block's windows, each from its edge to the next."""
    cursor = 0
    group = 0
    for agent in range(len(counts)):
        stop = cursor + counts[agent]
        began = before.time[min(agent, len(before.time) - 1)]
        now = after.time[min(agent, len(after.time) - 1)]
        own = min(agent, len(after.steps) - 1)
        moved = after.steps[own] - before.steps[own]
        for window in range(len(sums)):
            episodes = steps = judged = correct = 0
            total = 0.0
            while cursor < stop and records[cursor].end <= edges[window + 1]:
                record = records[cursor]
                episodes += 1
                steps += record.steps
                total += record.total_reward
                judged += record.verdict & JUDGED > 0
                correct += record.verdict & CORRECT > 0
                cursor += 1
            moved += steps
            sums[window, group, _EPISODES] += episodes
            sums[window, group, _STEPS] += steps
            sums[window, group, _RETURN] += total
            sums[window, group, _PAID] += total
            sums[window, group, _JUDGED] += judged
            sums[window, group, _CORRECT] += correct
            if not counts_rest:
                sums[window, group, _MOVED] += max(min(now, edges[window + 1]) - max(began, edges[window]), 0)
        sums[-1, group, _PAID] += after.reward[own] - before.reward[own]
        if counts_rest:
            sums[-1, group, _MOVED] += moved
        group = group + 1 if group + 1 < sums.shape[1] else 0


class Windows:
    """One chunk's sums."""

    def __init__(self, groups: Groups) -> None:
        self.sums = np.zeros((0, groups.count, len(COLUMNS)))
        """[window, group, column]"""

    def add(self, episodes: Episodes, before: Standing, after: Standing, rests: bool) -> None:
        first = int(EDGES.searchsorted(before.time.max() + 1))
        stop = max(int(EDGES.searchsorted(after.time.max())), first) + 1
        if stop > len(self.sums):
            self.sums = np.pad(self.sums, ((0, stop - len(self.sums)), (0, 0), (0, 0)))
        edges = np.append(0, EDGES)[first : stop + 1]
        _add_up(episodes.records, episodes.counts, before, after, rests, edges, self.sums[first:stop])


def means(sums: np.ndarray) -> dict[str, np.ndarray]:
    """Return the means of [..., column]. They are NaN where there is nothing to average."""

    def ratio(total: int, count: int) -> np.ndarray:
        return np.asarray(sums[..., total] / np.where(sums[..., count] > 0, sums[..., count], np.nan))

    return {
        "steps": ratio(_STEPS, _EPISODES),
        "return": ratio(_RETURN, _EPISODES),
        RATE: 1000 * ratio(_PAID, _MOVED),
        "correct": ratio(_CORRECT, _JUDGED),
    }


def metrics(sums: np.ndarray, agents: int, clock: int) -> dict[str, np.ndarray]:
    """Return each setting's means, over the whole run and over its last tenth. Each setting has ``agents``."""
    late = np.minimum(EDGES[: len(sums)], clock) > LATE * clock
    whole = means(sums.sum(0))
    final = {f"final_{name}": values for name, values in means(sums[late].sum(0)).items()}
    by_episode = ("steps", "return", "final_steps", "final_return")
    found = whole | final
    return {"episodes": sums[..., _EPISODES].sum(0) / agents} | {name: found[name] for name in (*by_episode, *found)}


def known(metrics: dict[str, np.ndarray], place: int) -> dict[str, float]:
    """Return the numbers at one place of each array, without those that are NaN."""
    return {name: float(values[place]) for name, values in metrics.items() if not np.isnan(values[place])}
