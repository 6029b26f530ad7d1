"""The paper's tasks, models and grids, and what it says of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.config.sources import gather
from torchsr.trainers.papers.study import Options


class Task(NamedTuple):
    title: str
    preset: str
    goal: tuple[int, int]
    """The row and column where the route from S should end."""
    changes: Mapping[str, Any] = {}
    """To the preset."""
    by_pairs: bool = False
    """The route takes the action of highest median Q, and not the step to the neighbour of highest median value."""


TASKS = {
    "latent": Task("latent learning", "russek2017-latent", (1, 9)),
    "detour": Task("detour", "russek2017-detour", (4, 9)),
    "revaluation": Task("policy revaluation", "russek2017-revaluation", (8, 9)),
}
# The detour as the authors' script for the S1 Table runs and judges SR-Dyna, where that differs from the paper's text.
SCRIPTED_DETOUR = TASKS["detour"]._replace(
    changes={"model.gamma": 0.9, "protocol.0.steps": 5000, "protocol.1.max_steps": 300}, by_pairs=True
)

RATES = {
    "lookahead": ("rate",),
    "sr-td": ("sr_rate", "weight_rate"),
    "sr-mb": ("policy_rate", "weight_rate"),
    "sr-dyna": ("sr_rate", "weight_rate"),
    "dyna-q": ("rate",),
}


class Learner(NamedTuple):
    """A row of the paper's matrix."""

    title: str
    model: str
    passes: tuple[str, ...]
    """The tasks that the paper says it passes."""
    figures: tuple[str, str, str]
    """Where it says so, by task."""
    replays: int | None = None
    """After each change of the world."""


LEARNERS = {
    "lookahead": Learner("look-ahead", "lookahead", (), ("4a", "S1 Table", "S1 Table")),
    "sr-td": Learner("SR-TD", "sr-td", ("latent",), ("4b", "4d", "S1 Table")),
    "sr-mb": Learner("SR-MB", "sr-mb", ("latent", "detour"), ("S1 Table", "5a", "5d")),
    "sr-dyna-10000": Learner("SR-Dyna, 10,000 replays", "sr-dyna", tuple(TASKS), ("6a",) * 3, 10_000),
    "dyna-q-10000": Learner("Dyna-Q, 10,000 replays", "dyna-q", tuple(TASKS), ("6b",) * 3, 10_000),
    "sr-dyna-10": Learner("SR-Dyna, 10 replays", "sr-dyna", ("latent",), ("6c",) * 3, 10),
    "dyna-q-10": Learner("Dyna-Q, 10 replays", "dyna-q", (), ("6d",) * 3, 10),
}


SETTINGS = ("epsilon", "rate", "sr_rate", "policy_rate", "weight_rate")


def setting_columns(grid: dict[str, list[float]], setting: tuple[float, ...]) -> list[object]:
    """Return a setting under the columns ``SETTINGS``."""
    values = dict(zip(grid, setting, strict=True))
    return [values.get(key, "") for key in SETTINGS]


class Size(NamedTuple):
    runs: int
    table_runs: int
    """For each setting of the S1 Table."""
    search_runs: int
    """For each setting of the search behind figures S1 and S2."""
    epsilons: list[float]
    rates: list[float]

    def grid(self, model: str) -> dict[str, list[float]]:
        """Return the values of each of a model's settings, in the order of the table's axes."""
        return {"epsilon": self.epsilons, **dict.fromkeys(RATES[model], self.rates)}


def size_of(options: Options) -> Size:
    if options.quick:
        return Size(64, options.grid_runs or 16, options.grid_runs or 4, [0.1, 0.5], [0.3, 0.7])
    return Size(500, options.grid_runs or 500, options.grid_runs or 20, [0.1, 0.3, 0.5], [0.1, 0.3, 0.5, 0.7, 0.9])


def config_of(options: Options, learner: Learner, task: Task, agents: int, settings: dict[str, Any]) -> Config:
    """Return the task's preset for one learner, with the given model settings."""
    overrides = {f"model.{key}": value for key, value in settings.items()} | dict(task.changes)
    if learner.replays:
        preset = gather([task.preset, {"model": learner.model}])
        rests = [number for number, phase in enumerate(preset["protocol"]) if phase.get("rest")]
        overrides |= {f"protocol.{number}.steps": learner.replays // preset["model"]["replay"] for number in rests}
    return options.config(task.preset, learner.model, agents, overrides)
