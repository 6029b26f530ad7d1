"""The paper's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from torchsr.analysis.statistics import interval
from torchsr.envs.w_maze.layout import ROWS, RULES, layout
from torchsr.trainers import figures
from torchsr.trainers.figures.graphs import draw_graph
from torchsr.trainers.figures.palette import PALETTE
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vandemaele2024 import patterns
from torchsr.trainers.papers.vandemaele2024.claims import Results
from torchsr.trainers.papers.vandemaele2024.rules import rule_nodes
from torchsr.trainers.papers.vandemaele2024.trials import CONDITIONS, Trials

BARS = "Bars are means with 95% intervals, and dots are agents."


def _bars(panel: Axes, results: Results, names: Sequence[str], kinds: Sequence[str], title: str) -> None:
    width = 0.8 / len(kinds)
    for number, kind in enumerate(kinds):
        values = [results[name].success(kind) for name in names]
        places, (means, margins) = (
            np.arange(len(names)) + (number + 0.5) * width - 0.4,
            np.array([interval(one) for one in values]).T,
        )
        panel.bar(places, means, 0.9 * width, yerr=margins, label=kind, alpha=0.7, capsize=3)
        for place, one in zip(places, values, strict=True):
            panel.plot(place + np.linspace(-0.3, 0.3, len(one)) * width, one, ".", color="0.2", markersize=2)
    panel.set_xticks(range(len(names)), [CONDITIONS[name].title.replace(", ", ",\n") for name in names])
    panel.set(title=title, ylabel="share of visits that paid", ylim=(0, 1.05))
    if len(kinds) > 1:
        panel.set_ylim(0, 1.2)
        panel.legend(frameon=False, ncols=2, fontsize=8, loc="upper center")


def _visits(panel: Axes, trials: Trials, title: str) -> None:
    steps = np.flatnonzero(trials.arm[0, 0] >= 0)
    paid = trials.paid[0, 0, steps]
    panel.fill_between(
        range(trials.paid.shape[2]), -0.2, 1.2, where=~trials.inbound[0, 0], color="0.9", step="mid", linewidth=0
    )
    panel.plot(steps, paid, "o", markersize=3)
    panel.set(title=title, xlabel="step", yticks=[0, 1], ylabel="reward at a visit")


def _graphs(study: Study, results: Results) -> None:
    one, three = results["one-rule"].maps[0], results["three-rules"].maps[0]
    drawing, axes = figures.new_figure(1, 3, 6, 5.5)
    draw_graph(axes[0, 0], one.space.graph.renumbered(), "6a: space, coloured by view")
    for panel, maps, rules, title in (
        (axes[0, 1], one, RULES[:1], "6b: task, one rule"),
        (axes[0, 2], three, RULES, "4a: task, three rules"),
    ):
        groups = np.full(len(maps.task_graph.states), -1)
        for number, rule in enumerate(rules):
            groups[rule_nodes(maps, rule)] = number
        draw_graph(panel, maps.task_graph.renumbered(), title, rules, groups)
    study.save_figure(
        "graphs",
        drawing,
        "Figures 6 and 4a: the first agent's maps. Coloured task states are those passed while a rule is followed.",
    )


def _alternation(study: Study, results: Results) -> None:
    drawing, axes = figures.new_figure(2, 2, 5.2, 3.2)
    _bars(axes[0, 0], results, ("one-rule", "one-rule-disrupted", "random"), ("inbound", "outbound"), "3a: alternation")
    _bars(axes[0, 1], results, ("light", "light-disrupted"), ("inbound", "outbound"), "3c: with a light")
    _visits(axes[1, 0], results["one-rule"], "3b: intact")
    _visits(axes[1, 1], results["one-rule-disrupted"], "3b: disrupted")
    study.save_figure(
        "figure3", drawing, f"Figure 3. {BARS} Below, the first agent's first trial; outbound stretches are grey."
    )


def _rules(study: Study, results: Results) -> None:
    drawing, axes = figures.new_figure(2, 3, 4.4, 3.2)
    _bars(axes[0, 0], results, ("three-rules", "three-rules-disrupted"), ("inbound", "outbound"), "4b: three rules")
    _bars(axes[0, 1], results, ("three-rules", "one-rule", "random"), ("any",), "4c: a fixed rule")
    _bars(
        axes[0, 2],
        results,
        ("switching-three-rules", "switching-one-rule", "switching-random"),
        ("any",),
        "4c: rules switch",
    )
    trials = results["switching-three-rules"]
    for number, rule in enumerate(RULES):
        axes[1, 0].fill_between(
            range(trials.rule.shape[2]),
            1.04,
            1.1,
            where=trials.rule[0, 0] == number,
            color=PALETTE[number],
            linewidth=0,
        )
        axes[1, 0].plot(trials.beliefs[0, 0, :, number], label=rule, linewidth=1)
    axes[1, 0].set(title="4d: belief; the band is the true rule", xlabel="step", ylabel="mass on a rule's states")
    axes[1, 0].legend(fontsize=8, loc="center right")
    _visits(axes[1, 1], trials, "4d: the same trial")
    true = np.take_along_axis(trials.beliefs, trials.rule[..., None], 3)[..., 0].mean(0)
    means, margins = np.array([interval(step) for step in true.T]).T
    axes[1, 2].fill_between(range(len(means)), means - margins, means + margins, alpha=0.3, linewidth=0)
    axes[1, 2].plot(means)
    axes[1, 2].set(title="belief in the true rule, all agents", xlabel="step", ylim=(0, 1.05))
    study.save_figure("figure4", drawing, f"Figure 4. {BARS} The single trial is the first agent's first.")


def _patterns(study: Study, results: Results) -> None:
    drawing, axes = figures.new_figure(1, len(patterns.PAPER), 2.9, 3.2)
    places = np.arange(len(patterns.PATTERNS))
    for panel, (name, paper) in zip(axes[0], patterns.PAPER.items(), strict=True):
        means, margins = np.array([interval(column) for column in patterns.shares(results[name]).T]).T
        panel.barh(places - 0.2, means, 0.4, xerr=margins, label="measured")
        panel.barh(places + 0.2, paper, 0.4, color="0.7", label="paper")
        panel.set(title=CONDITIONS[name].title, xlim=(0, 100), xlabel="% of windows", ylim=(len(places) - 0.5, -0.5))
        panel.set_yticks(places, patterns.PATTERNS if panel is axes[0, 0] else [""] * len(places))
    axes[0, 0].legend(frameon=False, loc="center right")
    study.save_figure("table1", drawing, "Table 1: patterns in four visits in a row, beside the paper's.")


def _lesions(study: Study, results: Results) -> None:
    drawing, axes = figures.new_figure(1, 3, 4.4, 3.2)
    for panel, name in zip(axes[0], ("one-rule", "cut"), strict=False):
        path = np.array(layout().poses)[results[name].pose[0, 0], :2]
        rows, columns = (path + np.random.default_rng(0).normal(0, 0.12, path.shape)).T
        panel.imshow([[cell == "#" for cell in line] for line in ROWS], cmap="Greys", vmax=3)
        panel.plot(columns, rows, linewidth=0.4, color=PALETTE[0])
        panel.scatter(columns, rows, c=range(len(rows)), cmap="Blues", s=8, vmin=-60, zorder=3)
        panel.set(title=f"5: {CONDITIONS[name].title}", xticks=[], yticks=[])
    _bars(
        axes[0, 2],
        results,
        [name for name in CONDITIONS if "resets" in name],
        ("any",),
        "beliefs reset, by information term",
    )
    study.save_figure(
        "figure5",
        drawing,
        f"Figure 5: the first agent's first trial; lighter is earlier. Right, the information term's ablation. {BARS}",
    )


def draw_all(study: Study, results: Results) -> None:
    for draw in (_graphs, _alternation, _rules, _patterns, _lesions):
        draw(study, results)
