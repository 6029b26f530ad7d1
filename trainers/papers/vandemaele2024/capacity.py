"""The supplement's sweeps: how many clones the task map needs, and how many and how long its rules may be."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsr.analysis.statistics import interval
from torchsr.envs.w_maze.layout import RULES
from torchsr.trainers import figures
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vandemaele2024.trials import Condition, Size, run_trials

MORE_RULES = (*RULES, "LCLC", "LRLC", "LRLR", "LRCR")  # the authors' first seven
CLONES, ADDED = [1, 2, 4, 8, 16, 32], [0, 1, 2, 3]
AXES = ("clones", "length of a rule", "number of rules")


class Point(NamedTuple):
    axis: str
    curve: str
    place: int
    rules: tuple[str, ...]
    clones: int

    def condition(self) -> Condition:
        settings: dict[str, Any] = {"env.rule": self.rules[0], "env.taught": list(self.rules)}
        settings |= {"env.switch_steps": 300, "env.switch_among": list(self.rules)} if len(self.rules) > 1 else {}
        return Condition(self.curve, settings | {"model.task_clones": self.clones}, 900)


def points(quick: bool) -> list[Point]:
    """As in the authors' code, a rule grows by turning back on itself."""
    found, kept = [], slice(1 if quick else None)
    for curve, rules, usual in (("one rule", RULES[:1], 10), ("three rules", RULES, 32)):
        found += [Point(AXES[0], curve, clones, rules, clones) for clones in CLONES[kept]]
        for added in ADDED[kept]:
            longer = tuple(rule + rule[-2::-1][:added] for rule in rules)
            found.append(Point(AXES[1], curve, len(longer[0]), longer, usual))
    counts = range(1, len(MORE_RULES) + 1)[kept]
    return found + [Point(AXES[2], "32 clones", count, MORE_RULES[:count], 32) for count in counts]


def run(study: Study, size: Size, report: Callable[[float], None]) -> None:
    swept, successes = points(study.options.quick), dict[Point, np.ndarray]()
    for point in swept:
        successes[point] = run_trials(study.options, size, point.condition(), lambda _: None).success()
        report(len(successes) / len(swept))
    drawing, axes = figures.new_figure(1, len(AXES), 3.8, 3.2)
    for panel, axis in zip(axes[0], AXES, strict=True):
        for curve in dict.fromkeys(point.curve for point in swept if point.axis == axis):
            own = [point for point in swept if point[:2] == (axis, curve)]
            means, margins = np.array([interval(successes[point]) for point in own]).T
            panel.errorbar([point.place for point in own], means, margins, fmt="o-", capsize=3, label=curve)
        panel.set_xscale("log" if axis == AXES[0] else "linear")
        places = sorted({point.place for point in swept if point.axis == axis})
        panel.minorticks_off()
        panel.set_xticks(places, map(str, places))
        panel.set(xlabel=axis, ylabel="share of visits that paid", ylim=(0, 1.05))
        panel.legend(frameon=False, loc="lower right")
    caption = f"The supplement's sweeps. Means of {size.agents} agents, with 95% intervals. Several rules take turns."
    study.save_figure("capacity", drawing, caption)
    rows = ((*point[:3], k, f"{share:.4f}") for point in swept for k, share in enumerate(successes[point]))
    study.save_table("capacity", ("sweep", "curve", "value", "agent", "success"), rows)
