"""What an agent observes in a world with cues. A place looks different under each cue that is shown there."""

import numpy as np

from torchsr.core.spaces import Numbering
from torchsr.envs.finite.staging import Trial


class Sights:
    """Numbers the observations. Users know one as ``plain + size × (1 + cue)``, with the cues in order of appearance.

    ``size`` counts the plain observations: the places, or in a world whose places look alike, their looks.
    """

    def __init__(self, trials: list[Trial], kept: np.ndarray, looks: int | None, anywhere: bool) -> None:
        """``anywhere`` makes room for each cue at every place, since other agents' trials differ from these."""
        self.kept, self.cues = kept, list(dict.fromkeys(trial.cue for trial in trials if trial.cue))
        self.size, self.numbering = looks or len(kept), None
        self.count = self.size * (1 + len(self.cues))
        if not looks:
            possible = np.stack([kept, *[kept & anywhere] * len(self.cues)])
            for trial in trials:
                if trial.cue:
                    possible[1 + self.cues.index(trial.cue), list(trial.shown_at)] = True
            self.numbering = Numbering(tuple(np.flatnonzero(possible).tolist()), self.count)
            self.count = len(self.numbering.numbers)

    def observed(self, trial: Trial) -> np.ndarray:
        """Return the agent's own number for what it observes in each state that is kept."""
        known = np.arange(self.size) if trial.scene.looks is None else trial.scene.looks.copy()
        if trial.cue:
            known[list(trial.shown_at)] += self.size * (1 + self.cues.index(trial.cue))
        known = known[self.kept]
        return known if self.numbering is None else np.searchsorted(self.numbering.numbers, known)
