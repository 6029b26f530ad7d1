"""The figures that every training run has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsr.trainers.figures.canvas import add_colour_bar, draw_image, fixed_figure, plain, save
from torchsr.trainers.figures.maps import Maps, draw_plan, draw_value_map
from torchsr.trainers.figures.palette import looks_of
from torchsr.trainers.metrics.curves import FINISHERS, REWARD, Point
from torchsr.trainers.metrics.trials import TrialResults

FILES = ("learning", "by_episode", "values", "sr_fields", "sweep")


def draw_counts(panel: Axes, agents: int) -> None:
    """Label the panel that shows how many agents a window of steps rests on."""
    panel.axhline(agents / 2, color="0.6", linewidth=0.8, linestyle="--")
    panel.set(xlabel="steps per agent", ylabel="agents that ended an episode (n)", ylim=(0, 1.05 * agents))
    panel.locator_params(axis="y", integer=True)


def draw_learning(title: str, model: str, curve: Sequence[Point], trials: TrialResults | None, agents: int) -> Figure:
    figure, axes = fixed_figure(1, 4, (15, 3.4), left=0.055, right=0.985, bottom=0.15, top=0.89, wspace=0.32)
    shown, colour = [point for point in curve if "steps/mean" in point.scalars], looks_of([model])[model]["color"]
    steps = [point.step for point in shown]
    # The windows seldom show the first episode, since agents end it at very different times.
    first = trials.by_episode if trials and trials.by_episode and trials.by_episode["steps"].n[0] == agents else {}
    for panel, name in zip(axes[0], ("steps", "return"), strict=False):
        mean, low, high = ([point.scalars[f"{name}/{part}"] for point in shown] for part in ("mean", "q10", "q90"))
        panel.fill_between(steps, low, high, color=colour, alpha=0.25, linewidth=0, label="10% to 90% of agents")
        panel.plot(steps, mean, color=colour, label="mean", marker="." if len(shown) < 10 else "")
        if first:
            panel.plot(first["steps"].mean[0], first[name].mean[0], "D", color=colour, label="first episode")
        panel.set(xlabel="steps per agent", ylabel=f"{name} per episode")
    counted = [(point.step, point.scalars[FINISHERS]) for point in curve if point.scalars[FINISHERS]]
    axes[0, 3].plot(*np.reshape(counted, (-1, 2)).T, ".", color=colour, markersize=4)
    draw_counts(axes[0, 3], agents)
    paid = [(point.step, point.scalars[REWARD]) for point in curve if REWARD in point.scalars]
    axes[0, 2].plot(*np.reshape(paid, (-1, 2)).T, color=colour, marker="." if len(paid) < 10 else "")
    axes[0, 2].set(xlabel="steps per agent", ylabel="reward per 1,000 steps")
    last = min(curve[-1].step, 2 * max(steps, default=curve[-1].step))  # a straggler must not squeeze the curve
    for panel in axes[0]:
        panel.set_xlim(-0.02 * last, 1.02 * last)
        panel.locator_params(axis="x", nbins=5)
    if shown or first:
        axes[0, 0].set_yscale("log")
        axes[0, 0].legend(frameon=False)
    lack = ": in no window did half of the agents end an episode" if counted else ": no episode has ended"
    figure.suptitle(plain(title) + lack * (not shown))
    return figure


def save_maps(folder: Path, title: str, maps: Maps) -> None:
    title = plain(title)
    figure, axes = fixed_figure(1, 1, (5.4, 4.8), left=0.03, right=0.95, bottom=0.03, top=0.88)
    draw_value_map(axes[0, 0], maps.plan, maps.values, f"{title}\nmedian value of {maps.agents} agent(s)")
    save(figure, folder, "values")
    if maps.fields:
        margins = {"left": 0.01, "right": 0.94, "bottom": 0.02, "top": 0.87, "wspace": 0.3, "hspace": 0.18}
        figure, axes = fixed_figure(2, 4, (10.4, 4.8), **margins)
        for panel in axes.flat[len(maps.fields) :]:
            panel.set_axis_off()
        for panel, (state, field) in zip(axes.flat, maps.fields.items(), strict=False):
            add_colour_bar(draw_image(panel, field, f"state {state}"))
            draw_plan(panel, maps.plan)
        figure.suptitle(f"{title}: successor fields, mean of {maps.agents} agent(s)")
        save(figure, folder, "sr_fields")
