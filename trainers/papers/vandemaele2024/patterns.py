"""Table 1: the patterns in four visits in a row."""

import numpy as np

from torchsr.envs.w_maze.layout import ARMS, RULES
from torchsr.trainers.papers.vandemaele2024.trials import Trials

PATTERNS = ("alternation", "rotated alternation", "back and forth", "circling", "other")
WARM_UP = 50  # steps
PAPER = {
    "one-rule": (86.33, 0.00, 2.68, 1.61, 9.38),
    "one-rule-disrupted": (49.07, 0.80, 38.40, 1.60, 10.13),
    "three-rules": (76.00, 1.07, 2.40, 8.80, 11.73),
    "three-rules-disrupted": (16.80, 13.55, 38.48, 17.34, 13.82),
    "random": (3.47, 8.24, 8.86, 5.86, 73.75),
}


def pattern_of(visits: str) -> int:
    """Return the place in ``PATTERNS`` of four visits, such as ``"CLCR"``, when the rule is LCRC."""
    for number, rule in enumerate(RULES):
        if visits in rule * 2:
            return min(number, 1)
    if visits[:2] == visits[2:] and visits[0] != visits[1]:
        return 2
    return 3 if len(set(visits[:3])) == 3 and visits[3] == visits[0] else 4


def shares(trials: Trials, straddle: bool = True) -> np.ndarray:
    """Return each agent's percentage of each pattern. As in the authors' code, windows straddle trials by default."""
    found = []
    for own in trials.arm[:, :, WARM_UP:].swapaxes(0, 1):
        runs = ["".join(ARMS[arm] for arm in trial[trial >= 0]) for trial in own]
        windows = [
            run[first : first + 4] for run in (["".join(runs)] if straddle else runs) for first in range(len(run) - 3)
        ]
        counts = np.bincount(np.array([pattern_of(window) for window in windows], dtype=int), minlength=len(PATTERNS))
        found.append(100 * counts / max(len(windows), 1))
    return np.array(found)
