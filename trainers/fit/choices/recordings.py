"""Subjects' choices in a task, with the labels that their table gave them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchsr.core.errors import UserError
from torchsr.envs.mazes.text import to_scene
from torchsr.fit.data import Choices, Task
from torchsr.trainers.console import notify
from torchsr.trainers.readers.account import Account
from torchsr.trainers.readers.table import Table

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

    def read_groups(self, table: Table) -> None:
        """Note each subject's group, if the table has such a column."""
        if "group" not in table:
            return
        kept, groups = table.account.kept, table.labels("group")
        subjects = table.labels("subject") if "subject" in table else np.full(len(table), "1", dtype=object)
        pairs = [
            pair for pair in dict.fromkeys(zip(subjects, groups, strict=True)) if pair[0] in self.subjects and pair[1]
        ]
        if twice := [subject for subject, count in Counter(subject for subject, _ in pairs).items() if count > 1]:
            notify(
                f"warning: subject {twice[0]} of {table.name} is in several groups, so the column "
                f"'{table.title('group')}' is not used, and all those rows count as one subject's. If they are "
                "different subjects, or are to be fitted apart, give each a label of its own."
            )
            return
        self.groups = dict(pairs)
        table.point_out_twins("groups", groups[kept])
        if lacking := [subject for subject in self.subjects if subject not in self.groups]:
            table.account.remarks.append(f"{len(lacking):,} subject(s) have no group: {', '.join(lacking[:10])}.")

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
