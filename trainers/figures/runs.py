"""The figures that every training run has."""

from collections.abc import Sequence
from pathlib import Path

from torchsr.trainers.figures.canvas import draw_image, new_figure, save
from torchsr.trainers.figures.maps import Maps, draw_value_map
from torchsr.trainers.metrics.curves import Point

FILES = ("learning", "values", "sr_fields", "sweep")


def draw_run(folder: Path, title: str, curve: Sequence[Point], maps: Maps | None) -> None:
    """Write a training run's figures."""
    title = title.replace("$", r"\$")
    figure, axes = new_figure(1, 2, 4.5, 3.4)
    shown = [point for point in curve if "steps/mean" in point.scalars]
    steps = [point.step for point in shown]
    for panel, name in zip(axes[0], ("steps", "return"), strict=True):
        mean, low, high = ([point.scalars[f"{name}/{part}"] for point in shown] for part in ("mean", "q10", "q90"))
        panel.fill_between(steps, low, high, alpha=0.25, linewidth=0, label="10% to 90% of agents")
        panel.plot(steps, mean, label="mean", marker="." if len(shown) < 10 else "")
        panel.set(xlabel="steps per agent", ylabel=f"{name} per episode")
        panel.locator_params(axis="x", nbins=5)
    if shown:
        axes[0, 0].set_yscale("log")
        axes[0, 0].legend(frameon=False)
    figure.suptitle(title if shown else f"{title}: no episode has ended")
    save(figure, folder, "learning")
    if maps is None:
        return
    figure, axes = new_figure(1, 1, 5.4, 4.8)
    draw_value_map(axes[0, 0], maps.plan, maps.values, f"{title}\nmedian value of {maps.agents} agent(s)")
    save(figure, folder, "values")
    if maps.fields:
        figure, axes = new_figure(2, 4, 2.4, 2.4)
        for panel in axes.flat[len(maps.fields) :]:
            panel.set_axis_off()
        for panel, (state, field) in zip(axes.flat, maps.fields.items(), strict=False):
            draw_image(panel, field, f"state {state}")
        figure.suptitle(f"{title}: successor fields, mean of {maps.agents} agent(s)")
        save(figure, folder, "sr_fields")
