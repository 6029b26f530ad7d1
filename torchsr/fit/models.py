"""The models that can be fitted, their parameters, and their likelihood."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.errors import UserError, suggest
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels import replay as kernels
from torchsr.fit.kernels import state
from torchsr.fit.kernels.state import Learner

KINDS = {
    "q-learning": (state.Q_LEARNING, "rate", None),
    "dyna-q": (state.DYNA_Q, "rate", None),
    "lookahead": (state.LOOKAHEAD, None, "rate"),
    "value-iteration": (state.VALUE_ITERATION, None, "weight_rate"),
    "sr-td": (state.SR_TD, "sr_rate", "weight_rate"),
    "sr-mb": (state.SR_MB, "policy_rate", "weight_rate"),
    "sr-dyna": (state.SR_DYNA, "sr_rate", "weight_rate"),
}
"""Each one's number, and the names of its ``Learner.rate`` and ``Learner.weight_rate``."""
BASELINES, HABITS = ("random", "habits"), ("repeat", "reverse")
BOUNDS = {"gamma": (0.0, 0.99), "temperature": (1e-4, 1e3), "repeat": (-10.0, 10.0), "reverse": (-10.0, 10.0)}
BOUNDS |= dict.fromkeys(("rate", "sr_rate", "weight_rate", "policy_rate"), (0.0, 1.0))
DEFAULTS = {"gamma": 0.95, "rate": 0.3, "sr_rate": 0.3, "weight_rate": 0.1, "policy_rate": 0.1, "q-learning.rate": 0.5}
"""The agents' own, in a world without chance."""
_DRAWS = np.random.default_rng(0).random(10_007)  # for replay; fixed, so that a likelihood is a function

Parameters = Mapping[str, float]


def plain(name: str) -> str:
    """In a mixture, a parameter is called ``model.name``."""
    return name.rpartition(".")[2]


class Replayed(NamedTuple):
    values: np.ndarray
    """[choice, action]"""
    errors: np.ndarray
    activity: np.ndarray
    learner: Learner


@dataclass(frozen=True)
class Model:
    """One model or a mixture ``a+b``, in which each part adds its values over its own temperature to the logits."""

    name: str
    task: Task
    initial: str = "zero"
    walls: str = "learned"
    fixed: Parameters = field(default_factory=dict)

    def __post_init__(self) -> None:
        for part in self.parts:
            if part not in KINDS or self.parts.count(part) > 1:
                advice = "" if part in KINDS else suggest(part, [*KINDS, *BASELINES])
                raise UserError(
                    f"--models: '{self.name}' is no tabular model, nor a mixture of distinct ones. {advice}"
                )

    @property
    def parts(self) -> list[str]:
        return [] if self.name in BASELINES else self.name.split("+")

    @property
    def is_maze(self) -> bool:
        return len(self.task.neighbours) > 0

    def key(self, part: str, name: str) -> str:
        return f"{part}.{name}" if len(self.parts) > 1 else name

    def learning_names(self, part: str) -> list[str]:
        rates = () if part == "value-iteration" and self.is_maze else KINDS[part][1:]  # it is told what pays
        return [self.key(part, name) for name in (*rates, "gamma") if name]

    @property
    def habits(self) -> tuple[str, ...]:
        return () if self.name == "random" else HABITS[: 1 + self.is_maze]

    def names(self) -> list[str]:
        names = [name for part in self.parts for name in (*self.learning_names(part), self.key(part, "temperature"))]
        return [*names, *self.habits]

    def held(self) -> dict[str, float]:
        """Return the parameters that are not fitted."""
        found = {name: self.fixed.get(name, self.fixed.get(plain(name))) for name in self.names()}
        return {name: value for name, value in found.items() if value is not None}

    def default(self, name: str, reward: float) -> float:
        """Return what stands in for an estimate: no habit, a temperature of one ``reward``, or the agent's default."""
        if plain(name) in (*HABITS, "temperature"):
            return reward * (name not in HABITS)
        return DEFAULTS.get(name if "." in name else f"{self.name}.{name}", DEFAULTS[plain(name)])

    def learner(self, part: str, parameters: Parameters) -> Learner:
        (kind, *rates), (_, states, actions) = KINDS[part], self.task.moves.shape
        rate, weight_rate = (float(parameters.get(self.key(part, name or ""), 0.0)) for name in rates)
        pairs, by_pairs = states * actions, part in ("q-learning", "dyna-q", "sr-dyna")
        items, from_open = pairs if by_pairs else states, self.initial == "open" and self.is_maze
        return Learner(
            kind, float(parameters[self.key(part, "gamma")]), rate, weight_rate, from_open, self.walls == "given",
            values=np.zeros(items),
            matrix=np.eye(items if part.startswith("sr-") else 0),
            policy=np.full((states, actions), 1 / actions),
            outcomes=np.zeros((0 if self.is_maze or by_pairs else pairs, states + 1)),
            rewards=np.zeros(pairs),
            last=np.full(pairs, -2),
            tried=np.zeros(pairs, dtype=np.int64),
            offered=np.zeros((states, actions), dtype=bool),
            walls=np.zeros(states, dtype=bool),
            distance=np.zeros(states, dtype=np.int64),
            queue=np.zeros(states + 1, dtype=np.int64),
            row=np.zeros(states),
            marks=np.array([0, -1, -1, -1]),
            draws=_DRAWS,
        )  # fmt: skip

    def replay(self, part: str, parameters: Parameters, choices: Choices, activity: bool = False) -> Replayed:
        """Take one part through a subject's own moves."""
        learner, steps = self.learner(part, parameters), len(choices.state)
        found = (
            np.empty((steps, self.task.moves.shape[2])),
            np.empty(steps),
            np.empty((steps, activity * len(learner.matrix))),
        )
        kernels.replay(learner, self.task, choices, 0, steps, *found)
        return Replayed(*found, learner)

    def weights(self, parameters: Parameters) -> np.ndarray:
        inverses = [1 / parameters[self.key(part, "temperature")] for part in self.parts]
        return np.array([*inverses, *(parameters[habit] for habit in self.habits)], dtype=float)


def habits_after(last: Any, is_maze: bool) -> list[Any]:
    """Return the action that repeats the last one and, in a maze, the one that undoes it."""
    return [last, (last + 2) % 4] if is_maze else [last]


def habit_actions(choices: Choices, is_maze: bool) -> np.ndarray:
    """Return [habit, choice]: the action that would repeat the last move of the trial, and the one that would undo it.

    Outside a maze, to repeat is to choose as on the last visit to the state. -1 stands for none.
    """
    if is_maze:
        return np.where(choices.first, -1, habits_after(np.roll(choices.action, 1), is_maze))
    order, last = choices.state.argsort(kind="stable"), np.empty_like(choices.action)
    last[order] = np.where(np.diff(choices.state[order], prepend=-1) == 0, np.roll(choices.action[order], 1), -1)
    return last[None]


class Likelihood:
    """Of one subject's choices under one model. It keeps what the last evaluation found."""

    def __init__(self, model: Model, choices: Choices) -> None:
        self.model, self.choices, self.offered = model, choices, model.task.moves[choices.layout, choices.state] >= 0
        habits = habit_actions(choices, model.is_maze)[: len(model.habits), :, None] == np.arange(self.offered.shape[1])
        self.features = np.concatenate([np.zeros((len(model.parts), *self.offered.shape)), habits])
        self.chances, self.logs = np.empty(self.offered.shape), np.empty(len(self.offered))
        self.errors = np.zeros((len(model.parts), len(self.offered)))

    def __call__(self, parameters: Parameters) -> float:
        for number, part in enumerate(self.model.parts):
            self.features[number], self.errors[number], *_ = self.model.replay(part, parameters, self.choices)
        kernels.score(
            self.features, self.model.weights(parameters), self.offered, self.choices.action, self.chances, self.logs
        )
        total = float(self.logs.sum())
        return total if math.isfinite(total) else -1e30
