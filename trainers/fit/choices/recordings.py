"""Subjects' choices in a task, with the labels that their table gave them."""

from collections import Counter
from collections.abc import Mapping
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
    sets: list[str] = field(default_factory=list)
    """The label of each layout, where those are sets of options."""
    groups: dict[str, str] = field(default_factory=dict)
    """By subject."""

    def add(
        self, found: Mapping[str, np.ndarray | list[tuple[float, ...]]], name: str, account: Account
    ) -> "Recordings":
        self.subjects = {subject: Choices.of(rows) for subject, rows in found.items() if len(rows)}
        if not self.subjects:
            raise UserError(f"{name} holds no valid choice. {account.text()}")
        if idle := [subject for subject in found if subject not in self.subjects]:
            account.remarks.append(f"{len(idle):,} subject(s) have no choice left: {', '.join(idle[:10])}.")
        self.left_out["subjects"] = len(idle)
        return self

    def note_groups(self, groups: Mapping[str, str], account: Account) -> None:
        self.groups = {subject: groups[subject] for subject in self.subjects if subject in groups}
        if groups and (lacking := [subject for subject in self.subjects if subject not in groups]):
            account.remarks.append(f"{len(lacking):,} subject(s) have no group: {', '.join(lacking[:10])}.")

    def reset_at(self, sessions: np.ndarray) -> None:
        """Mark each choice that begins a subject's later session. ``sessions`` has a label for each row."""
        for choices in self.subjects.values():
            choices.reset[1:] = sessions[choices.row[1:]] != sessions[choices.row[:-1]]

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
