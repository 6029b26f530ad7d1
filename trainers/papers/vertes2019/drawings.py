"""The paper's three figures, and three that go beyond it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsr.analysis.statistics import margins
from torchsr.ddc.memory import REPORT
from torchsr.ddc.settings import STATES
from torchsr.envs.box.world import WALL
from torchsr.trainers.figures import COLOURS, new_figure
from torchsr.trainers.figures.palette import BLUE, VERMILION
from torchsr.trainers.papers.study import Study
from torchsr.trainers.papers.vertes2019.claims import NOISES, Findings
from torchsr.trainers.papers.vertes2019.experiments import VARIANTS
from torchsr.trainers.papers.vertes2019.measures import PLACES

INKS = dict(zip(STATES, ("black", VERMILION, BLUE), strict=True))


def _box(axes: Axes, title: str, wall: str | None = "black") -> None:
    axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
    if wall:
        axes.plot(WALL[::2], WALL[1::2], color=wall, linewidth=2.5)


def _square(points: np.ndarray) -> np.ndarray:
    return points.reshape(*points.shape[:-1], round(points.shape[-1] ** 0.5), -1)


def _map(axes: Axes, values: np.ndarray, title: str, wall: str | None = "white") -> None:
    axes.figure.colorbar(axes.imshow(_square(values), cmap=COLOURS, extent=(0, 1, 0, 1), vmin=0), shrink=0.7)
    _box(axes, title, wall)


def _arrows(axes: Axes, found: Findings, steps: np.ndarray, title: str) -> None:
    """Draw the population's mean, averaged over squares of the lattice."""
    fine = _square(np.concatenate([found.lattice.numpy(), steps.mean(0)]))
    axes.quiver(*fine.reshape(4, 20, 2, 20, 2).mean((2, 4)), color=VERMILION, angles="xy", pivot="middle")
    _box(axes, title)


def _figure1(found: Findings) -> Figure:
    figure, axes = new_figure(1, 3, 4.2, 4.2)
    own = found.of("inferred")
    _arrows(axes[0, 0], found, own["walk_arrows"], "learned mean step")
    paths = dict(zip(("latent", "observed", "inferred"), own["paths"][0], strict=True))
    for states in ("observed", "latent", "inferred"):
        style, width = (".", 0) if states == "observed" else ("-", 1.2)
        axes[0, 1].plot(*paths[states].T, style, color=INKS[states], linewidth=width, markersize=3, label=states)
        axes[0, 2].plot(paths[states] + [0, 1], style, color=INKS[states], linewidth=width, markersize=3)
    _box(axes[0, 1], "a new walk of the first agent", "0.5")
    axes[0, 1].legend(frameon=False)
    axes[0, 2].set(title="the same walk", xlabel="step")
    axes[0, 2].set_yticks([0, 0.5, 1, 1.5, 2], ["0", "x", "1 | 0", "y", "1"])
    return figure


def _figure2(found: Findings) -> Figure:
    figure, axes = new_figure(len(PLACES), 3, 3.7, 3.2)
    for number, (row, place) in enumerate(zip(axes, PLACES, strict=True)):
        for panel, states in zip(row, STATES, strict=True):
            own = found.of(states)
            _map(panel, own["walk_values"][:, number].mean(0), f"{states}: leak {own['leak'][:, number].mean():.2f}")
            panel.plot(*place, "*", color=VERMILION)
    return figure


def _figure3(found: Findings) -> Figure:
    figure, axes = new_figure(2, 4, 3.6, 3.3)
    _map(axes[0, 0], found.reward, "reward")
    for column, states in enumerate(STATES, 1):
        own, returns = found.of(states), found.test_returns(states)
        _map(axes[0, column], own["policy_values"].mean(0), f"{states}: value")
        _arrows(axes[1, column], found, own["policy_arrows"], f"{states}: mean step")
        shares, label = np.full(returns.size, 1 / returns.size), f"{states}: {returns.mean():.0f}"
        axes[1, 0].hist(
            returns.ravel(), np.linspace(0, 500, 41), weights=shares, color=INKS[states], alpha=0.6, label=label
        )
    axes[1, 0].set(xlabel="reward in 500 steps", ylabel="share of episodes")
    axes[1, 0].legend(frameon=False)
    return figure


def _sweep(found: Findings) -> Figure:
    figure, axes = new_figure(1, 4, 3.5, 3.2)

    def curve(panel: Axes, values: list[np.ndarray], label: str, ink: str) -> None:
        per_agent = np.stack(values, 1)
        panel.errorbar(NOISES, per_agent.mean(0), margins(per_agent), marker=".", color=ink, label=label)

    inferred = [found.of("inferred", noise) for noise in NOISES]
    for name, states in (("raw_error", "observed"), ("error", "inferred")):
        curve(axes[0, 0], [own[name] for own in inferred], states, INKS[states])
    curve(axes[0, 0], [own["particle_error"] for own in inferred], "particle filter", "black")
    curve(axes[0, 1], [own["noise"] for own in inferred], "learned", INKS["inferred"])
    axes[0, 1].plot(NOISES, NOISES, "k--", label="true")
    for states in STATES[1:]:
        curve(axes[0, 2], [found.of(states, noise)["leak"][:, 0] for noise in NOISES], states, INKS[states])
        curve(axes[0, 3], [found.test_returns(states, noise).mean(1) for noise in NOISES], states, INKS[states])
    axes[0, 2].axhline(found.of("latent")["leak"][:, 0].mean(), color="k", linestyle="--", label="latent")
    axes[0, 3].axhline(found.test_returns("latent").mean(), color="k", linestyle="--", label="latent")
    for panel, name in zip(axes[0], ("tracking error", "noise", "leak", "return"), strict=True):
        panel.set(xlabel="observation noise", ylabel=name, xscale="log")
        panel.set_xticks(NOISES, map(str, NOISES))
        panel.legend(frameon=False)
    return figure


def _controls(found: Findings) -> Figure:
    figure, axes = new_figure(2, 3, 3.7, 3.4)
    for row, states in zip(axes, STATES[:2], strict=True):
        for panel, variant in zip(row, ["", *VARIANTS], strict=False):
            own = found.of(states, variant=variant)
            title = f"{variant or 'wall, cut features'}\n{states}: leak {own['leak'][:, 0].mean():.2f}"
            _map(panel, own["walk_values"][:, 0].mean(0), title, None if variant.startswith("no wall") else "white")
    return figure


def _cycles(found: Findings) -> Figure:
    figure, axes = new_figure(1, 3, 3.8, 3.2)
    for variant in ("", "online", "MLP"):
        means = found.of("inferred", variant=variant)["history"].mean(0)
        for panel, name, curve in zip(axes[0], REPORT, means.T, strict=False):
            panel.plot(np.arange(len(curve)) + 1, curve, label=variant or "batch")
            panel.set(xlabel="cycle", ylabel=name.replace("_", " "))
    axes[0, 0].legend(frameon=False)
    return figure


def draw_all(study: Study, found: Findings) -> None:
    mean = f"Maps and arrows are means over {found.size.agents} agents."
    for name, draw, caption in (
        ("figure1", _figure1, f"Figure 1. The dynamics that wake-sleep learns, and the filter's paths. {mean}"),
        ("figure2", _figure2, f"Figure 2. Values under the random walk, for two places of the reward. {mean}"),
        ("figure3", _figure3, f"Figure 3. Values and dynamics under the learned policy, and its rewards. {mean}"),
        ("noise", _sweep, "Beyond the paper: five levels of noise, with 95% intervals over agents."),
        ("controls", _controls, "Beyond the paper: how much of the wall is learned, and how much is built in."),
        ("cycles", _cycles, "Beyond the paper: wake-sleep in its three forms."),
    ):
        study.save_figure(name, draw(found), caption)
