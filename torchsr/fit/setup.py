"""What all models are told about an experiment."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsr.core.spaces import Spaces
from torchsr.fit.data import Choices, Task

COMMON = 0.7  # the chance of a common transition in Daw et al. (2011)
MOST_PAYOFFS = 8


class TwoStep(NamedTuple):
    """The first state, its two options, and the two states that they lead to."""

    first: int
    options: tuple[int, int]
    states: tuple[int, int]

    @classmethod
    def of(cls, task: Task, choices: Choices) -> "TwoStep | None":
        """Return None unless each trial is an unpaid choice between two options, and then one in one of two states."""
        first = choices.first
        if task.is_maze or len(task.moves) > 1 or (first == choices.ends).any() or choices.reward[first].any():
            return None
        starts, options, states = (np.unique(part[first]).tolist() for part in choices[:3])
        if (len(starts), len(options), len(states)) != (1, 2, 2) or starts[0] in states:
            return None
        return cls(starts[0], (options[0], options[1]), (states[0], states[1]))

    def straight(self, choices: Choices) -> np.ndarray:
        """Return, for each trial, whether the first option led to the first state, or the second to the second."""
        action, after = choices.action[choices.first], choices.after[choices.first]
        return np.asarray((action == self.options[0]) == (after == self.states[0]))

    def is_common(self, choices: Choices, real: Choices) -> np.ndarray:
        """Return, for each trial, whether its transition was of the kind that the ``real`` subject met more often."""
        return np.asarray(self.straight(choices) == (self.straight(real).mean() >= 0.5))


@dataclass(frozen=True, eq=False)
class Setup:
    task: Task
    initial: str = "zero"
    walls: str = "learned"
    unit: float = 1.0
    """The size of the largest reward."""
    multi_step: bool = False
    """It is no maze, and a trial may have several choices."""
    two_step: TwoStep | None = None
    common: float = COMMON
    payoffs: tuple[float, ...] = ()
    """Outside a maze, an agent sees how a trial ended: by a reward of at most the first of these, or the second…"""

    @classmethod
    def of(cls, task: Task, subjects: list[Choices], initial: str = "zero", walls: str = "learned") -> "Setup":
        choices = Choices(*map(np.concatenate, zip(*subjects, strict=True)))
        unit, stages, common = float(np.abs(choices.reward).max()) or 1.0, TwoStep.of(task, choices), COMMON
        if task.is_maze:
            return cls(task, initial, walls, unit)
        if stages:
            met = np.concatenate([stages.is_common(own, own) for own in subjects])
            margin = 3 * np.sqrt(COMMON * (1 - COMMON) / len(met))
            common = COMMON if abs(met.mean() - COMMON) < max(margin, 0.03) else round(float(met.mean()) * 20) / 20
        payoffs = np.unique(paid := choices.reward[choices.ends])
        if len(payoffs) > MOST_PAYOFFS:
            payoffs = np.unique(np.quantile(paid, np.linspace(0, 1, MOST_PAYOFFS + 1)[1:]))
        return cls(task, initial, walls, unit, not choices.ends.all(), stages, common, tuple(payoffs.tolist()))

    @property
    def from_open(self) -> bool:
        return self.initial == "open" and self.task.is_maze

    @property
    def spaces(self) -> Spaces:
        (_, states, actions), maze = self.task.moves.shape, self.task.is_maze
        return Spaces(actions, states + len(self.payoffs), stochastic=not maze, shows_ahead=maze)
