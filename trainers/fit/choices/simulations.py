"""The fitted models choosing freely, beside their subjects."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from torchsr.fit.data import Choices, Cohort
from torchsr.fit.fits import settings_of
from torchsr.fit.models import BASELINES, Model
from torchsr.fit.rewards.schedules import RewardModel
from torchsr.fit.simulation import simulate
from torchsr.trainers import figures
from torchsr.trainers.figures.maps import draw_plan
from torchsr.trainers.fit.choices.result import ChoiceFit, plan_of_layout
from torchsr.trainers.store.tables import write_csv

REAL = "subjects"
SHOWN_TRIALS = 5
FEWEST_RUNS = 100  # of a model outside a maze, where single choices are noisy and runs are cheap
Runs = dict[str, list[list[Choices]]]
"""By model, or ``REAL``; then by subject, its runs."""


def longest_trial(cohort: Cohort) -> int:
    return max(int(np.bincount(cohort.of_subject(subject).trial).max()) for subject in cohort.everyone)


def run_freely(found: ChoiceFit, models: Sequence[Model], rewards: RewardModel, seed: int, threads: int) -> Runs:
    """All models meet the same reward schedules. If the data give none, only the subjects have runs."""
    cohort = found.cohort
    runs = {REAL: [[choices] for choices in found.data.subjects.values()]}
    if rewards.obstacle:
        return runs
    each = 1 if found.data.shape else -(-FEWEST_RUNS // len(cohort.counts))
    longest = longest_trial(cohort)
    schedules = rewards.schedules(each, np.random.default_rng([seed, 0, 2]))
    for number, model in enumerate(models):
        settings = {name: own.repeat(each) for name, own in settings_of(found.fits[model.name].values()).items()}
        rng = np.random.default_rng([seed, number])
        made = simulate(model, settings, cohort, cohort.everyone.repeat(each), longest, rng, threads, schedules)
        runs[model.name] = [made[first : first + each] for first in range(0, len(made), each)]
    return runs


def write_runs(found: ChoiceFit, runs: Runs) -> dict[str, float]:
    """Write each subject's first run. Return the mean reward per trial over all runs, by model."""
    rows = (
        (subject, name, found.data.trials[subject][trial], steps, paid)
        for name, subjects in runs.items()
        for subject, (made, *_) in zip(found.data.subjects, subjects, strict=True)
        for trial, (steps, paid) in enumerate(
            zip(np.bincount(made.trial).tolist(), np.bincount(made.trial, made.reward).tolist(), strict=True)
        )
        if steps
    )
    write_csv(found.path, "simulated.csv", ("subject", "model", "trial", "moves", "reward"), rows)
    totals = {
        name: np.sum([(made.reward.sum(), len(np.unique(made.trial))) for own in subjects for made in own], 0)
        for name, subjects in runs.items()
    }
    return {name: float(paid / trials) for name, (paid, trials) in totals.items()}


def _draw_trial(panel: Axes, found: ChoiceFit, choices: Choices, trial: int, colour: str) -> None:
    steps = np.flatnonzero(choices.trial == trial)
    plan = plan_of_layout(found, int(choices.layout[steps[0]]))
    assert plan and found.data.shape
    panel.imshow(plan.states.numpy() >= 0, cmap="gray", vmin=-1.5, vmax=1)
    draw_plan(panel, plan)
    path = np.array(np.divmod(np.append(choices.state[steps], choices.after[steps[-1]]), found.data.shape[1]))
    rows, columns = path + np.linspace(-0.25, 0.25, path.shape[1])  # so that a way taken twice shows twice
    panel.plot(columns, rows, "-o", markevery=[0], color=colour, linewidth=1, markersize=4)
    panel.set(xticks=[], yticks=[])


def draw_paths(found: ChoiceFit, runs: Runs) -> None:
    """Show a few of the first subject's trials in their mazes."""
    subject, trials = next(iter(found.data.subjects)), np.unique(runs[REAL][0][0].trial)
    shown = trials[np.unique(np.linspace(0, len(trials) - 1, SHOWN_TRIALS).astype(int))]
    names = [name for name in runs if name not in BASELINES]
    drawing, axes = figures.new_figure(len(names), len(shown), 1.9, 1.9)
    for row, name in zip(axes, names, strict=True):
        colour = "black" if name == REAL else figures.looks_of(names)[name]["color"]
        for panel, trial in zip(row, shown, strict=True):
            _draw_trial(panel, found, runs[name][0][0], trial, colour)
        row[0].set_ylabel(subject[:20] if name == REAL else name, parse_math=False)
    for panel, trial in zip(axes[0], shown, strict=True):
        panel.set_title(f"trial {found.data.trials[subject][trial][:20]}", parse_math=False)
    figures.save(drawing, found.path, "paths")
