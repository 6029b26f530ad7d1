"""A model's own choices, in its subjects' designs."""

import numpy as np

from torchsr.core.threads import each_agent, torch_threads
from torchsr.fit.agents import AgentPart
from torchsr.fit.data import Choices, Cohort
from torchsr.fit.kernels import simulation as kernels
from torchsr.fit.kernels.simulation import Outcomes, Runs
from torchsr.fit.models import Model
from torchsr.fit.parameters import Settings
from torchsr.fit.rewards.schedules import RewardModel, Schedules
from torchsr.fit.tabular import TabularPart

ROOM_AT_ONCE = 1 << 20  # choices


def _run(model: Model, settings: Settings, runs: Runs, design: Cohort) -> None:
    task, count, learners = model.setup.task, len(runs.subjects), []
    for number, part in enumerate(model.parts):
        if isinstance(part, AgentPart):
            return part.simulate(model.settings_of(part, settings), runs, design)
        assert isinstance(part, TabularPart)
        learners.append((part.arrays(), part.rates(model.settings_of(part, settings), count), number))
    if not learners:
        return kernels.run_without_values(runs, task, design, np.zeros(task.moves.shape[2]))
    return kernels.run_all(runs, task, design, tuple(learners), *np.zeros((2, task.moves.shape[2])))


def _earlier_runs(subjects: np.ndarray) -> np.ndarray:
    """Return how often each run's subject was named before it."""
    order = subjects.argsort(kind="stable")
    earlier = np.empty_like(order)
    earlier[order] = np.arange(len(order)) - subjects[order].searchsorted(subjects[order])
    return earlier


def simulate(
    model: Model,
    settings: Settings,
    design: Cohort,
    subjects: np.ndarray,
    longest: int,
    rng: np.random.Generator,
    threads: int = 1,
    schedules: Schedules | None = None,
) -> list[Choices]:
    """Run each subject's trials from their starts, in their mazes, for at most ``longest`` moves each.

    A subject may be named several times, and ``settings`` has a value for each of those runs. Outside a maze, a
    subject's runs take the reward ``schedules`` in turn. By default, those are drawn from a model of the ``design``.
    """
    task = model.setup.task
    if schedules is None:
        schedules = RewardModel(design, task).schedules(int(np.bincount(subjects).max()), rng)
    if design.choices.reset.any():
        return _by_session(model, settings, design, subjects, longest, rng, threads, schedules)
    outcomes = Outcomes.none() if task.is_maze else Outcomes.of(task, design, schedules)
    turns = _earlier_runs(subjects) % len(schedules.rewards)
    trials = np.add.reduceat(np.diff(design.choices.trial, prepend=-1) != 0, design.firsts[:-1]) + 1
    room, keys = int(trials.max()) * longest + 1, rng.integers(2**63, size=len(subjects))
    at_once = model.parts[0].at_once if model.parts else None
    size = max(min(ROOM_AT_ONCE // room, at_once or -(-len(subjects) // threads)), 1)

    def run(number: int) -> list[Choices]:
        some = slice(number * size, (number + 1) * size)
        own, whose = {name: column[some] for name, column in settings.items()}, subjects[some]
        weights = model.weights(own, len(whose))
        sizes = room, longest, len(model.parts)
        runs = kernels.new_runs(task, design, whose, *sizes, weights, keys[some], outcomes, turns[some])
        kernels.begin(runs, design)
        _run(model, own, runs, design)
        return [runs.made.part(k * room + np.arange(count)) for k, count in enumerate(runs.counts)]

    with torch_threads(threads if at_once else 1):
        groups = each_agent(run, -(-len(subjects) // size), 1 if at_once else threads)
    return [made for group in groups for made in group]


def _by_session(
    model: Model,
    settings: Settings,
    design: Cohort,
    subjects: np.ndarray,
    longest: int,
    rng: np.random.Generator,
    threads: int,
    schedules: Schedules,
) -> list[Choices]:
    """Give each session to a new learner with its subject's parameters, and join their choices."""
    sessions, bounds = design.sessions()
    sessions = sessions._replace(choices=design.choices._replace(reset=np.zeros_like(design.choices.reset)))
    counts = np.diff(bounds)[subjects]
    own = np.concatenate([np.arange(bounds[subject], bounds[subject + 1]) for subject in subjects])
    repeated = {name: column.repeat(counts) for name, column in settings.items()}
    made = simulate(model, repeated, sessions, own, longest, rng, threads, schedules)
    for session, choices in zip(own, made, strict=True):
        choices.reset[0] = design.choices.reset[sessions.firsts[session]]
    return [Choices.joined(made[end - count : end]) for end, count in zip(counts.cumsum(), counts, strict=True)]
