"""A model's own choices, in its subjects' designs."""

import itertools

import numpy as np
import torch

from torchsr.core.kernels.random import Stream
from torchsr.core.threads import each_agent, torch_threads
from torchsr.fit.agents import AgentPart
from torchsr.fit.data import Choices, Cohort
from torchsr.fit.kernels import simulation as kernels
from torchsr.fit.kernels.simulation import Runs
from torchsr.fit.models import Model
from torchsr.fit.parameters import Settings
from torchsr.fit.tabular import TabularPart

ROOM_AT_ONCE = 1 << 20  # choices


def _new_runs(
    model: Model, weights: np.ndarray, design: Cohort, subjects: np.ndarray, room: int, longest: int, keys: np.ndarray
) -> Runs:
    count, (_, states, actions) = len(subjects), model.setup.task.moves.shape
    made = Choices(*(np.zeros(count * room, column.dtype) for column in design.choices))
    counts, began, moves, history = np.zeros((4, count), np.int64)
    runs = Runs(
        subjects, made, room, longest, counts, np.zeros(count, bool), began, moves, history,
        np.full((count, states), -1), np.zeros((count, states, actions), bool), weights, len(model.parts), Stream(keys),
        np.zeros_like(design.choices.state), np.zeros(2 * kernels.NEARBY, np.int64),
    )  # fmt: skip
    kernels.begin(runs, design)
    return runs


@torch.no_grad()
def _run_agents(part: AgentPart, settings: Settings, runs: Runs, design: Cohort) -> None:
    agent, world, made = part.build(settings, len(runs.subjects)), part.world, runs.made
    firsts = np.arange(len(runs.subjects)) * runs.room
    for time in itertools.takewhile(lambda _: runs.going.any(), itertools.count()):
        going = runs.going.copy()
        steps = firsts + runs.counts - ~going
        seen = world.show(agent, made, steps, going, time)
        logits = part.values(agent, seen).cpu().numpy().astype(float, order="C") * runs.weights[:, 0, :1]
        kernels.move_all(runs, world.setup.task, design, logits)
        world.teach(agent, seen, made, steps, made.first[steps + 1], going, time)


def _run(model: Model, settings: Settings, runs: Runs, design: Cohort) -> None:
    task, count, learners = model.setup.task, len(runs.subjects), []
    for number, part in enumerate(model.parts):
        if isinstance(part, AgentPart):
            return _run_agents(part, model.settings_of(part, settings), runs, design)
        assert isinstance(part, TabularPart)
        learners.append((part.arrays(), part.rates(model.settings_of(part, settings), count), number))
    if not learners:
        return kernels.run_without_values(runs, task, design, np.zeros(task.moves.shape[2]))
    return kernels.run_all(runs, task, design, tuple(learners), *np.zeros((2, task.moves.shape[2])))


def simulate(
    model: Model,
    settings: Settings,
    design: Cohort,
    subjects: np.ndarray,
    longest: int,
    rng: np.random.Generator,
    threads: int = 1,
) -> list[Choices]:
    """Run each subject's trials from their starts, in their mazes, for at most ``longest`` moves each.

    A subject may be named several times, and ``settings`` has a value for each of those runs.
    """
    trials = np.add.reduceat(np.diff(design.choices.trial, prepend=-1) != 0, design.firsts[:-1]) + 1
    room, keys = int(trials.max()) * longest + 1, rng.integers(2**63, size=len(subjects))
    at_once = model.parts[0].at_once if model.parts else None
    size = max(min(ROOM_AT_ONCE // room, at_once or -(-len(subjects) // threads)), 1)

    def run(number: int) -> list[Choices]:
        some = slice(number * size, (number + 1) * size)
        own, whose = {name: column[some] for name, column in settings.items()}, subjects[some]
        runs = _new_runs(model, model.weights(own, len(whose)), design, whose, room, longest, keys[some])
        _run(model, own, runs, design)
        return [runs.made.part(k * room + np.arange(count)) for k, count in enumerate(runs.counts)]

    with torch_threads(threads if at_once else 1):
        groups = each_agent(run, -(-len(subjects) // size), 1 if at_once else threads)
    return [made for group in groups for made in group]
