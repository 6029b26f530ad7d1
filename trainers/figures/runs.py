"""The figures that every training run has."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.ticker import LogFormatter

from torchsr.trainers.figures.canvas import draw_image, fixed_figure, save
from torchsr.trainers.figures.maps import Maps, draw_value_map
from torchsr.trainers.metrics.curves import Point

FILES = ("learning", "values", "sr_fields", "sweep")


class _PlainNumbers(LogFormatter):
    """Labels the usual ticks of a logarithmic axis, as 2,000 and not as a formula, whose parser is slow to start."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,.7g}"


def draw_run(folder: Path, title: str, curve: Sequence[Point], maps: Maps | None) -> None:
    """Write a training run's figures."""
    title = title.replace("$", r"\$")
    figure, axes = fixed_figure(1, 2, (9, 3.4), left=0.1, right=0.97, bottom=0.15, top=0.89, wspace=0.32)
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
        axes[0, 0].yaxis.set(major_formatter=_PlainNumbers(), minor_formatter=_PlainNumbers())
        axes[0, 0].legend(frameon=False)
    figure.suptitle(title if shown else f"{title}: no episode has ended")
    save(figure, folder, "learning")
    if maps is None:
        return
    figure, axes = fixed_figure(1, 1, (5.4, 4.8), left=0.03, right=0.95, bottom=0.03, top=0.88)
    draw_value_map(axes[0, 0], maps.plan, maps.values, f"{title}\nmedian value of {maps.agents} agent(s)")
    save(figure, folder, "values")
    if maps.fields:
        margins = {"left": 0.01, "right": 0.99, "bottom": 0.02, "top": 0.87, "wspace": 0.08, "hspace": 0.18}
        figure, axes = fixed_figure(2, 4, (9.6, 4.8), **margins)
        for panel in axes.flat[len(maps.fields) :]:
            panel.set_axis_off()
        for panel, (state, field) in zip(axes.flat, maps.fields.items(), strict=False):
            draw_image(panel, field, f"state {state}")
        figure.suptitle(f"{title}: successor fields, mean of {maps.agents} agent(s)")
        save(figure, folder, "sr_fields")
