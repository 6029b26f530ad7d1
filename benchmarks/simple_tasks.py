"""Simple tasks that a model should learn with its default settings."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchsr.benchmarks.tasks import Table
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends.runner import joined
from torchsr.trainers.train.stepping import simulate

T_MAZE = "G...G\n##.##\n##.##\n##S##\n"
TRIALS, LAST_TRIALS = 200, 20


def held_cue(delay: int, cues: int = 2) -> Table:
    """A cue, so many steps that all look alike, and a choice of as many actions, which pays if it matches the cue."""
    won, lost = cues * (delay + 2), cues * (delay + 2) + 1
    moves = [[state + cues] * cues for state in range(won - cues)]
    moves += [[won if action == cue else lost for action in range(cues)] for cue in range(cues)]
    looks = [*range(cues), *[cues] * (cues * delay), *[cues + 1] * cues, cues + 2, cues + 3]
    env = {"name": "graph", "next_state": [*moves, *[[-1] * cues] * 2], "observations": looks, "goals": [won, lost]}
    return {"env": env | {"start": list(range(cues)), "rewards": {str(won): 1, str(lost): 0}}, "steps": 20_000}


def reversal(maze: str = T_MAZE, max_steps: int = 40) -> Table:
    """The goal at the top left pays, and then the one at the top right."""
    env = {"maze": maze, "max_steps": max_steps, "places": {"L": [0, 0], "R": [0, maze.index("\n") - 1]}}
    return {"env": env, "protocol": [{"rewards": {"L": left, "R": 1 - left}, "episodes": TRIALS} for left in (1, 0)]}


def episodes_of(*tables: Table) -> list[np.ndarray]:
    """Train, and return each agent's episodes."""
    found: list[np.ndarray] = []
    for _, _, blocks in simulate(resolve(gather(list(tables)))):
        counts, records = joined(blocks)
        found += np.split(records, counts.cumsum()[:-1])
    return found


def _each(score: Callable[[np.ndarray], Any], *tables: Table) -> np.ndarray:
    return np.array([score(own) for own in episodes_of(*tables)])


def final(field: str, *tables: Table) -> np.ndarray:
    """Return each agent's mean of ``total_reward`` or ``steps``, over the episodes that end in its run's last tenth."""
    return _each(lambda own: own[field][own["end"] >= 0.9 * own["end"][-1]].mean(), *tables)


def before_and_after(*tables: Table) -> np.ndarray:
    """Return [agent, phase]: the share of a reversal task's last trials that paid."""
    return _each(lambda own: own["total_reward"].reshape(2, TRIALS)[:, -LAST_TRIALS:].mean(1), *tables)
