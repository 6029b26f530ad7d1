"""``fit choices``, on simulated animals."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from torchsr.benchmarks.choices_baseline import plain_log_likelihood
from torchsr.benchmarks.harness import Figure, Machine, one_core, per_second
from torchsr.envs.mazes.random_maze import joined_up
from torchsr.fit.data import Choices, Cohort, Task
from torchsr.fit.estimation import Estimator
from torchsr.fit.likelihood import Likelihood
from torchsr.fit.models import Model
from torchsr.fit.rewards.schedules import RewardModel
from torchsr.fit.setup import Setup
from torchsr.fit.simulation import simulate
from torchsr.trainers.fit.choices.options import ChoiceOptions
from torchsr.trainers.fit.choices.recordings import maze_task
from torchsr.trainers.fit.choices.recovery import recover

MODELS, LONGEST = ("q-learning", "sr-td", "value-iteration"), 45
TYPICAL = {"rate": 0.4, "sr_rate": 0.3, "policy_rate": 0.2, "weight_rate": 0.4, "gamma": 0.85, "temperature": 0.15}
TYPICAL |= {"repeat": 0.6, "reverse": -0.9}


def design(trials: int, side: int = 10, seed: int = 0) -> tuple[Task, Choices]:
    """Return a design like that of de Cothi et al. (2022): one goal, a new maze every ten trials, and random starts."""
    rng, goal, mazes, rows = np.random.default_rng(seed), (side // 3, side // 3), [], list[tuple[float, ...]]()
    for layout in range(-(-trials // 10)):
        floor = joined_up(rng.random((side, side)) > 0.2, goal, [(side - 1, side - 1)], rng.random((side, side)))
        cells = np.where(floor, ".", "#")
        cells[goal] = "G"
        mazes.append(["".join(row) for row in cells])
        rows += [
            (start, 0, 0, layout, 10 * layout + n, 0, 0, 0, 1)
            for n, start in enumerate(rng.choice(np.flatnonzero(cells == "."), 10))
        ]
    return maze_task(mazes), Choices.of(rows[:trials])


def animal(model: Model, starts: Choices, seed: int = 0, longest: int = LONGEST, **changes: float) -> Choices:
    settings = {name: np.array([value]) for name, value in (TYPICAL | changes).items()}
    design, rng = Cohort.of([starts], model.setup.task), np.random.default_rng(seed)
    return simulate(model, settings, design, design.everyone, longest, rng)[0]


def _fit_seconds(trials: int) -> float:
    """Return the seconds per choice to fit the three models to four animals."""
    task, starts = design(trials)
    animals = Cohort.of([animal(Model("sr-td", Setup(task)), starts, seed) for seed in range(4)], task)
    began, estimator = time.perf_counter(), Estimator(animals.without_held_out(0.2), None, 0, 1)
    for name in MODELS:
        estimator(Model(name, Setup(task)))
    return (time.perf_counter() - began) / int(animals.counts.sum())


def choices(machine: Machine) -> Iterator[Figure]:
    """A likelihood beside a numpy loop, a fit's time by its rows, and recovery on 50 simulated subjects a model."""
    task, starts = design(250)
    choices = animal(Model("sr-td", Setup(task)), starts)
    with one_core():
        _fit_seconds(10)  # which compiles
        for name in MODELS[:2]:  # the planner's loop is a different, slower algorithm
            likelihood = Likelihood(Model(name, Setup(task)), Cohort.of([choices], task))
            ours, plain = (
                partial(likelihood.at, np.zeros(1, int), likelihood.points(TYPICAL, 1)),
                partial(plain_log_likelihood, name, TYPICAL, task, choices),
            )
            timings = machine.best_of_rounds(
                {"ours": partial(per_second, ours, 100), "plain": partial(per_second, plain, 2)}
            )
            yield Figure(f"{name}: a likelihood of {len(choices.state):,} choices", 1000 / timings["ours"].rate, "ms")
            yield Figure(f"{name}: ours / numpy loop", timings["ours"].rate / timings["plain"].rate, "×", at_least=50)
        yield Figure("ten times the rows", 10 * _fit_seconds(1000) / _fit_seconds(100), "× the time", at_most=12)
    for trials in (250, 10):
        task, starts = design(trials)
        models, options = (
            [Model(name, Setup(task)) for name in MODELS],
            ChoiceOptions.model_validate({"recover": 50, "threads": machine.threads}),
        )
        found = recover(models, RewardModel(Cohort.of([starts], task), task), LONGEST, options, lambda _: None)
        enough = 0.8 if trials == 250 else None
        for name in MODELS:
            yield Figure(f"{trials} trials: {name} wins its own", found.confusion[name][name], at_least=enough)
        for name in ("sr_rate", "temperature"):
            yield Figure(f"{trials} trials: sr-td's {name}", found.correlations()["sr-td", name], "ρ", at_least=enough)
        yield Figure(f"{trials} trials: warnings", len(found.warnings()), at_least=None if enough else 1)
