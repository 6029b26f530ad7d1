"""S1 Table: every model on every task, over a grid of settings."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from torchsr.trainers import figures
from torchsr.trainers.papers.report import Claim, wavers
from torchsr.trainers.papers.russek2017.branches import run_grid
from torchsr.trainers.papers.russek2017.design import LEARNERS, RATES, SETTINGS, TASKS, Size, setting_columns
from torchsr.trainers.papers.russek2017.probe import Probe
from torchsr.trainers.papers.study import Study


class Outcome(NamedTuple):
    """Who passes under one setting: the median map, the median of each resample, and each run."""

    median: bool
    resamples: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, probe: Probe) -> "Outcome":
        return cls(probe.verdict(), probe.resampled_verdicts().numpy(), probe.passes(probe.values).numpy())


def robustness_claim(name: str, key: str, outcomes: list[Outcome]) -> Claim:
    """The paper's text makes both claims; "more than half" is our reading of its "a wide range of settings"."""
    learner, passed = LEARNERS[name], sum(outcome.median for outcome in outcomes)
    counts = np.array([passed, *np.sum([outcome.resamples for outcome in outcomes], 0)])
    if key in learner.passes:
        extent, paper, holds = "a wide range of settings", "most pass", counts > len(outcomes) / 2
    else:
        extent, paper, holds = "no setting", "none pass", counts == 0
    statement = f"{learner.title} passes the {TASKS[key].title} task under {extent}."
    measured, doubt = f"{passed} of {len(outcomes)} pass", wavers(holds[0], holds[1:])
    return Claim(f"robust/{name}/{key}", "S1 Table", statement, paper, measured, bool(holds[0]), borderline=doubt)


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    found = dict[tuple[str, str, tuple[float, ...]], Outcome]()
    grids = {name: size.grid(learner.model) for name, learner in LEARNERS.items()}
    settings = {name: list(itertools.product(*grid.values())) for name, grid in grids.items()}
    for model, (key, task) in itertools.product(RATES, TASKS.items()):
        learners = {name: learner for name, learner in LEARNERS.items() if learner.model == model}
        for name, setting, probe in run_grid(study.options, learners, task, size.grid(model), size.table_runs):
            found[name, key, setting] = Outcome.of(probe)
            report(len(found) / len(TASKS) / sum(map(len, settings.values())))

    drawing, axes = figures.new_figure(len(LEARNERS), len(TASKS), 4.4, 2.0)
    for panel, (name, key) in zip(axes.flat, itertools.product(LEARNERS, TASKS), strict=True):
        outcomes = [found[name, key, setting] for setting in settings[name]]
        study.claims.append(robustness_claim(name, key, outcomes))
        title = f"{LEARNERS[name].title}: {TASKS[key].title}"
        _draw(panel, np.array([outcome.median for outcome in outcomes]), grids[name], title)
    caption = f"S1 Table: dark where the median value map of {size.table_runs} runs passes."
    study.save_figure("table_s1", drawing, caption)
    rows = (
        (name, key, *setting_columns(grids[name], setting), run, int(passes), int(outcome.median))
        for (name, key, setting), outcome in found.items()
        for run, passes in enumerate(outcome.runs.tolist())
    )
    study.save_table("table_s1", ("model", "task", *SETTINGS, "run", "passes", "median_passes"), rows)


def _draw(panel: Axes, verdicts: np.ndarray, grid: dict[str, list[float]], title: str) -> None:
    """Draw a block of columns per ε; in each, one rate runs across and any other runs down."""
    (_, epsilons), *down, (across, rates) = grid.items()
    table = np.concatenate(list(verdicts.reshape(len(epsilons), -1, len(rates))), axis=1)
    panel.pcolormesh(table, cmap=ListedColormap(["0.92", "#1b6b4a"]), vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    panel.vlines(np.arange(1, len(epsilons)) * len(rates), 0, len(table), color="black")
    panel.set_xticks(np.arange(table.shape[1]) + 0.5, [f"{rate:g}"[1:] for rate in rates] * len(epsilons), fontsize=7)
    panel.set_yticks(
        np.arange(len(table) if down else 0) + 0.5, [f"{rate:g}"[1:] for rate in rates if down], fontsize=7
    )
    panel.set_xlabel(f"{across}, for ε = {' | '.join(map(str, epsilons))}", fontsize=8)
    panel.set_ylabel(down[0][0] if down else "", fontsize=8)
    panel.set_title(title, fontsize=10)
