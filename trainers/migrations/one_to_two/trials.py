"""The results by trial, which 765cd15 did not keep, and which 4419d93 pooled over a sweep."""

from collections.abc import Iterable

from torchsr.trainers.metrics.groups import Groups
from torchsr.trainers.metrics.trials import Trials
from torchsr.trainers.train.backends.runner import Episodes


def trials_from(journal: Iterable[Episodes], groups: Groups, phases: int) -> Trials:
    """Add them up again from a chunk's episodes. The journal has no verdicts."""
    trials = Trials(groups, phases)
    for episodes in journal:
        trials.add(episodes)
    return trials
