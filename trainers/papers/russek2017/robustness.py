"""S1 Table: every model on every task, over a grid of settings."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from torchsr.core.sweep import value_of
from torchsr.trainers import figures
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.report import Claim
from torchsr.trainers.papers.russek2017.design import LEARNERS, TASKS, Size, config_of
from torchsr.trainers.papers.russek2017.probe import run_task
from torchsr.trainers.papers.study import Study

SETTINGS = ("epsilon", "rate", "sr_rate", "policy_rate", "weight_rate")


def grid_size(grid: dict[str, list[float]]) -> int:
    return math.prod(map(len, grid.values()))


def runs_by_setting(config: Config, grid: dict[str, list[float]]) -> dict[tuple[float, ...], list[int]]:
    """Return the agents that have each setting, in the grid's order."""
    groups: dict[tuple[float, ...], list[int]] = {setting: [] for setting in itertools.product(*grid.values())}
    for agent in range(config.run.agents):
        groups[tuple(value_of(getattr(config.model, key), agent) for key in grid)].append(agent)
    return groups


def setting_columns(grid: dict[str, list[float]], setting: tuple[float, ...]) -> list[object]:
    """Return a setting under the columns ``SETTINGS``."""
    values = dict(zip(grid, setting, strict=True))
    return [values.get(key, "") for key in SETTINGS]


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    drawing, axes = figures.new_figure(len(LEARNERS), len(TASKS), 4.4, 2.0)
    rows = []
    for cell, ((name, learner), (key, task)) in enumerate(itertools.product(LEARNERS.items(), TASKS.items())):
        grid = size.grid(learner.model)
        config = config_of(study.options, learner, task, grid_size(grid) * size.grid_runs, grid)
        probe, verdicts = run_task(task, config), []
        single = probe.passes(probe.values)
        for setting, agents in runs_by_setting(config, grid).items():
            verdicts.append(probe._replace(values=probe.values[agents]).verdict())
            rows += [
                (name, key, *setting_columns(grid, setting), agent, int(single[agent]), int(verdicts[-1]))
                for agent in agents
            ]

        # The paper's text makes both claims; "more than half" is our reading of its "a wide range of settings".
        passed, said = sum(verdicts), key in learner.passes
        extent = "a wide range of settings" if said else "no setting"
        statement = f"{learner.title} passes the {task.title} task under {extent}."
        holds = passed > len(verdicts) / 2 if said else passed == 0
        measured = f"{passed} of {len(verdicts)} pass"
        study.claims.append(
            Claim(f"robust/{name}/{key}", "S1 Table", statement, "most pass" if said else "none pass", measured, holds)
        )
        _draw(axes.flat[cell], np.array(verdicts), grid, f"{learner.title}: {task.title}")
        report((cell + 1) / axes.size)
    caption = f"S1 Table: dark where the median value map of {size.grid_runs} runs passes."
    study.save_figure("table_s1", drawing, caption)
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
