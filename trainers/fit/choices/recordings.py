"""Subjects' choices in a task, with the labels that their table gave them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torchsr.core.errors import UserError
from torchsr.envs.mazes.text import to_scene
from torchsr.fit.data import Choices, Task
from torchsr.trainers.readers.account import Account

LEFT_OUT = ("after_goal", "repeated", "invalid", "missing", "subjects")
"""What is counted: entries after the goal, repeated positions, invalid moves, rows without a value, and subjects."""


@dataclass
class Recordings:
    task: Task
    shape: tuple[int, int] | None
    """Of the maze."""
    states: list[str]
    actions: list[str]
    subjects: dict[str, Choices] = field(default_factory=dict)
    trials: dict[str, list[str]] = field(default_factory=dict)
    """Each subject's labels."""
    left_out: Counter[str] = field(default_factory=Counter)

    def add(self, found: dict[str, list[tuple[float, ...]]], name: str, account: Account) -> "Recordings":
        self.subjects = {subject: Choices.of(rows) for subject, rows in found.items() if rows}
        if not self.subjects:
            raise UserError(f"{name} holds no valid choice. {account.text()}")
        if idle := [subject for subject in found if subject not in self.subjects]:
            account.remarks.append(f"{len(idle):,} subject(s) have no choice left: {', '.join(idle[:10])}.")
        self.left_out["subjects"] = len(idle)
        return self

    def number(self, subject: str, label: str) -> int:
        """Enter a subject's next trial."""
        self.trials.setdefault(subject, []).append(label)
        return len(self.trials[subject]) - 1


def maze_task(mazes: list[list[str]]) -> Task:
    scenes = [to_scene(rows) for rows in mazes]
    ahead = scenes[0].dynamics.next_state[..., 0]
    neighbours = np.where(ahead == np.arange(len(ahead))[:, None], -1, ahead)
    moves = [np.where(scene.walls[ahead], -1, neighbours) for scene in scenes]
    return Task(np.stack(moves), np.stack([scene.goals for scene in scenes]), neighbours)
