"""Figures S1 and S2: how fast a maze is learned, each learner at the best setting of a grid."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from torchsr.analysis.statistics import Interval
from torchsr.core.sweep import value_of
from torchsr.trainers import figures
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.report import Claim, near
from torchsr.trainers.papers.russek2017.design import SETTINGS, Size, setting_columns
from torchsr.trainers.papers.study import Study
from torchsr.trainers.train.stepping import simulate

PRESET = "russek2017-acquisition"
Z_95 = 1.96


class Race(NamedTuple):
    figure: str
    model: str
    statement: str
    sides: dict[str, dict[str, Any]]
    """The settings of each; the paper says that the first is faster."""


_REPLAY: dict[str, dict[str, Any]] = {"20 replays a step": {"replay": 20}, "no replay": {"replay": 0}}
RACES = {
    "td-weights": Race(
        "S1",
        "sr-td",
        "SR-TD learns faster with weights learned by TD than from reward.",
        {"TD learning": {"weight_rule": "td"}, "reward learning": {"weight_rule": "reward"}},
    ),
    "sr-dyna-replay": Race("S2a", "sr-dyna", "Preventing replay slows SR-Dyna.", _REPLAY),
    "dyna-q-replay": Race("S2b", "dyna-q", "Preventing replay slows Dyna-Q.", _REPLAY),
}


def runs_by_setting(config: Config, grid: dict[str, list[float]]) -> dict[tuple[float, ...], list[int]]:
    """Return the agents that have each setting, in the grid's order."""
    groups: dict[tuple[float, ...], list[int]] = {setting: [] for setting in itertools.product(*grid.values())}
    for agent in range(config.run.agents):
        groups[tuple(value_of(getattr(config.model, key), agent) for key in grid)].append(agent)
    return groups


def trial_lengths(config: Config) -> np.ndarray:
    """Return the steps of each agent in each trial."""
    chunks = []
    for _, _, blocks in simulate(config):
        size = len(blocks[0].counts)
        agent = np.concatenate([np.repeat(np.arange(size), block.counts) for block in blocks])
        steps = np.concatenate([block.records["steps"] for block in blocks])
        chunks.append(steps[np.argsort(agent, kind="stable")].reshape(size, -1))
    return np.concatenate(chunks)


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    drawing, axes = figures.new_figure(1, len(RACES), 4.6, 3.8)
    searched, trials = [], []
    for number, ((name, race), panel) in enumerate(zip(RACES.items(), axes[0], strict=True)):
        grid, totals = size.grid(race.model), []
        for side, fixed in race.sides.items():
            config = _config(study, race, math.prod(map(len, grid.values())) * size.search_runs, fixed | grid)
            groups, total = runs_by_setting(config, grid), trial_lengths(config).sum(1)
            searched += [
                (name, side, *setting_columns(grid, setting), k, total[k])
                for setting, agents in groups.items()
                for k in agents
            ]
            means = {setting: total[agents].mean() for setting, agents in groups.items()}
            best = min(means, key=means.__getitem__)

            # The search's own runs flatter its winner, so the figure takes new ones.
            config = _config(study, race, size.runs, fixed | dict(zip(grid, best, strict=True)))
            lengths = trial_lengths(config.with_run(seed=config.run.seed ^ 1))
            trials += [
                (name, side, *setting_columns(grid, best), k, *steps) for k, steps in enumerate(lengths.tolist())
            ]
            totals.append(lengths.sum(1))
            _draw(
                panel, lengths, f"{side}\n" + ", ".join(f"{key} {value}" for key, value in zip(grid, best, strict=True))
            )
        panel.set(title=f"{race.figure}: {race.model}", xlabel="trial", ylabel="steps", yscale="log")
        panel.legend(frameon=False, fontsize=7)

        fast, slow = totals
        margin = Z_95 * np.sqrt((fast.var(ddof=1) + slow.var(ddof=1)) / size.runs)
        measured = f"{fast.mean():,.0f} against {slow.mean():,.0f} steps (±{margin:,.0f})"
        gap = Interval(float(slow.mean() - fast.mean()), float(margin))
        holds, doubt = gap.mean > gap.margin, near(gap, gap.margin)
        study.claims.append(Claim(name, race.figure, race.statement, "fewer steps", measured, holds, borderline=doubt))
        report((number + 1) / len(RACES))
    study.save_figure(
        "figures_s1_s2", drawing, f"Figures S1 and S2: the mean of {size.runs} runs, with its 95% interval."
    )
    study.save_table(
        "figures_s1_s2", ("race", "side", *SETTINGS, "run", *(f"trial_{n}" for n in range(lengths.shape[1]))), trials
    )
    study.save_table("figures_s1_s2_search", ("race", "side", *SETTINGS, "run", "total_steps"), searched)


def _config(study: Study, race: Race, agents: int, settings: dict[str, Any]) -> Config:
    return study.options.config(PRESET, race.model, agents, {f"model.{key}": value for key, value in settings.items()})


def _draw(panel: Axes, lengths: np.ndarray, label: str) -> None:
    trial, mean = np.arange(1, lengths.shape[1] + 1), lengths.mean(0)
    margin = Z_95 * lengths.std(0, ddof=1) / np.sqrt(len(lengths))
    panel.plot(trial, mean, label=label)
    panel.fill_between(trial, np.maximum(mean - margin, lengths.min()), mean + margin, alpha=0.3, linewidth=0)
