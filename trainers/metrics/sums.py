"""All that a run adds up from its episodes: for one chunk as it goes, and for the whole population."""

from collections.abc import Iterable, Mapping

import numpy as np

from torchsr.trainers.metrics import windows
from torchsr.trainers.metrics.curves import Curves
from torchsr.trainers.metrics.earnings import Earnings
from torchsr.trainers.metrics.groups import Groups, added
from torchsr.trainers.metrics.trials import TRIAL_SUMS, Trials, TrialTotals

KEPT = ("curves.", "windows.", "trials.", "earnings.")  # how their names in a checkpoint begin


class ChunkSums:
    def __init__(self, groups: Groups, phases: int) -> None:
        self.groups = groups
        self.curves = Curves(groups.agents)
        self.windows = windows.Windows(groups)
        self.trials: Trials | None = Trials(groups, phases)
        """None if the chunk's earlier episodes are not known."""
        self.earnings: Earnings | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what a checkpoint keeps."""
        arrays: dict[str, np.ndarray] = {"curves.closed": self.curves.closed, "curves.open": self.curves.open}
        arrays["windows.sums"] = self.windows.sums
        if self.trials:
            arrays |= {f"trials.{name}": getattr(self.trials, name) for name in TRIAL_SUMS}
        if self.earnings:
            arrays["earnings.stretches"] = np.stack(self.earnings.stretches)
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.curves.closed = arrays["curves.closed"]
        self.curves.open = arrays["curves.open"]
        self.windows.sums = arrays["windows.sums"]
        if "trials.by_episode" in arrays:
            for name in TRIAL_SUMS:
                setattr(self.trials, name, arrays[f"trials.{name}"])
        else:
            self.trials = None
        if "earnings.stretches" in arrays:
            self.earnings = Earnings(self.groups.agents)
            self.earnings.stretches = list(arrays["earnings.stretches"])


class RunSums:
    """Over the chunks that have finished."""

    def __init__(self, settings: int, phases: int) -> None:
        self.summaries: dict[int, np.ndarray] = {}
        """Of each chunk's curves, by its first agent."""
        self.windows = np.zeros((0, settings, len(windows.COLUMNS)))
        self.trials: TrialTotals | None = TrialTotals.empty(settings, phases)
        """None if some chunk's are not known."""

    def add(self, chunk: ChunkSums) -> None:
        self.summaries[chunk.groups.first] = chunk.curves.summaries()
        self.windows = added(self.windows, chunk.groups.in_run(chunk.windows.sums))
        self._add_trials(chunk.trials.totals() if chunk.trials else None)

    def merge(self, others: Iterable["RunSums"]) -> None:
        """Add what the other ranks have found."""
        for other in others:
            self.summaries |= other.summaries
            self.windows = added(self.windows, other.windows)
            self._add_trials(other.trials)
        self.summaries = dict(sorted(self.summaries.items()))

    def _add_trials(self, trials: TrialTotals | None) -> None:
        self.trials = self.trials.plus(trials) if self.trials and trials else None
