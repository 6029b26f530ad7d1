"""Curves over trials, with the phases side by side."""

from collections.abc import Iterator, Mapping, Sequence
from textwrap import fill, shorten

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsr.core.phases import Phase
from torchsr.trainers.figures.canvas import fixed_figure, plain
from torchsr.trainers.figures.palette import Looks, looks_of
from torchsr.trainers.metrics.trials import Means, TrialResults

MOST_POINTS, SINGLE_AT_FIRST, MOST_NAMED, NARROWEST = 1000, 10, 24, 0.07
LABELS = {"correct": "share correct", "return": "return", "steps": "steps", "n": "agents (n)"}
CAPTION = (
    "Means over agents in each episode of each phase, with 95% intervals. A curve stops where fewer than half of the "
    "agents had that many episodes in the phase; by_episode.csv has the rest."
)


def points_of(means: Means, first: int, length: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some episodes of a phase and their [mean, low, high, n]. A long phase is averaged in bins."""
    edges = np.union1d(np.arange(min(length, SINGLE_AT_FIRST)), np.linspace(0, length, max(most, 1) + 1).astype(int))
    columns = np.stack([np.arange(length), *(part[first : first + length] for part in means)])
    known = ~np.isnan(columns)  # an episode in which no agent was judged has no share correct
    counts = np.add.reduceat(known, edges[:-1], axis=1)
    binned = np.add.reduceat(np.where(known, columns, 0), edges[:-1], axis=1) / np.where(counts > 0, counts, np.nan)
    return binned[0], binned[1:]


def trial_scalars(trials: TrialResults, agents: int, points: int) -> Iterator[tuple[dict[str, float], int]]:
    """Yield TensorBoard's scalars and their steps. It has one axis, so the phases lie end to end."""
    sound = trials.sound_lengths(agents)
    firsts = trials.lengths.cumsum() - trials.lengths
    for phase in np.flatnonzero(sound).tolist():
        columns = {}
        for name, means in trials.by_episode.items():
            most = points * sound[phase] // sound.sum()
            episodes, (columns[name], _, _, n) = points_of(means, firsts[phase], sound[phase], most)
            columns.setdefault("n", n)
        for row, episode in enumerate(episodes.astype(int).tolist()):
            scalars = {f"by_episode/{name}": own[row] for name, own in columns.items() if not np.isnan(own[row])}
            yield scalars | {"by_episode/phase": phase}, int(sound[:phase].sum()) + episode
    for phase in range(len(sound)):
        yield (
            {f"by_phase/{name}": means.mean[phase] for name, means in trials.by_phase.items() if means.n[phase]},
            phase,
        )


def _mark_phases(panels: np.ndarray, phases: Sequence[Phase], lengths: np.ndarray, edges: np.ndarray) -> None:
    shown, top, bottom = np.flatnonzero(lengths).tolist(), panels[0], panels[-1]
    for panel in panels:
        bands = [(edges[number], edges[number + 1] - edges[number]) for number in shown[1::2]]
        panel.broken_barh(bands, (0, 1), transform=panel.get_xaxis_transform(), color="0.93", linewidth=0, zorder=0)
    if len(shown) > MOST_NAMED:
        some = shown[:: -(-len(shown) // 12)]
        bottom.set_xticks(edges[some], some)
        bottom.set_xlabel("phase, at its first episode")
        return
    ticks, labels = [], []
    names = [plain(shorten(phases[number].name, 28, placeholder="…")) or f"phase {number}" for number in shown]
    crowded = any(len(name) > 110 * width for name, width in zip(names, np.diff(edges)[shown], strict=True))
    for number, name in zip(shown, names, strict=True):
        left, width, length = edges[number], edges[number + 1] - edges[number], lengths[number]
        marks = MaxNLocator(max(int(12 * width), 1), integer=True, steps=[1, 2, 5, 10]).tick_values(0, length)
        marks = [int(mark) for mark in marks if mark == 0 or 0 < mark <= length * (1 - 0.04 / width) - 0.5]
        ticks += [left + width * (mark + 0.5) / length for mark in marks]
        labels += [f"{mark:,}" for mark in marks]
        if len(phases) > 1:
            style = {"rotation": 20, "ha": "left", "rotation_mode": "anchor"} if crowded else {"ha": "center"}
            top.text(
                left + width * (0.2 if crowded else 0.5),
                1.04,
                name,
                transform=top.get_xaxis_transform(),
                size="small",
                **style,
            )
    bottom.set_xticks(ticks, labels)
    bottom.set_xlabel("episode" + " within its phase" * (len(phases) > 1))


def _draw_model(
    panels: Mapping[str, Axes],
    own: TrialResults,
    sound: np.ndarray,
    lengths: np.ndarray,
    edges: np.ndarray,
    look: dict[str, object],
) -> None:
    firsts, gap = own.lengths.cumsum() - own.lengths, np.full((5, 1), np.nan)
    for name, panel in panels.items():
        if (means := own.by_episode.get("steps" if name == "n" else name)) is None or not sound.any():
            continue
        parts = []
        for number in np.flatnonzero(sound):
            width = edges[number + 1] - edges[number]
            episodes, values = points_of(means, firsts[number], sound[number], int(MOST_POINTS * width))
            parts += [np.vstack([edges[number] + width * (episodes + 0.5) / lengths[number], values]), gap]
        x, mean, low, high, n = np.hstack(parts)
        marker = "." if sound.sum() <= 60 or 1 in sound else ""
        panel.plot(x, n if name == "n" else mean, linewidth=1.2, marker=marker, markersize=4, **look)  # type: ignore[arg-type]
        if name != "n":
            low = low.clip(min=1) if name == "steps" else low
            panel.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)


def draw_trials(
    title: str, results: Mapping[str, TrialResults], agents: Mapping[str, int], looks: Looks | None = None
) -> Figure:
    """Every model's phase begins at the same place. A short phase is stretched, so that it can be seen.

    ``agents`` has the size of the population behind each curve.
    """
    sound = {model: own.sound_lengths(agents[model]) for model, own in results.items()}
    lengths, phases = np.max([*sound.values()], 0), next(iter(results.values())).protocol
    widths = np.maximum(lengths, NARROWEST * lengths.sum()) * (lengths > 0)
    edges = np.append(0, widths.cumsum()) / (widths.sum() or 1)
    means = {name: [own.by_episode[name].mean for own in results.values() if name in own.by_episode] for name in LABELS}
    names = [name for name in LABELS if means[name] and np.ptp(np.concatenate(means[name])) != 0] or ["return"]
    height = 2.2 + 1.8 * len(names)
    margins = {"left": 0.09, "right": 0.82 if len(results) > 1 else 0.95, "bottom": 0.55 / height, "hspace": 0.14}
    margins["top"] = 1 - (1.0 if len(phases) > 1 else 0.45) / height
    figure, axes = fixed_figure(len(names) + 1, 1, (9.6, height), height_ratios=[3] * len(names) + [1], **margins)
    panels = dict(zip([*names, "n"], axes[:, 0], strict=True))
    looks = looks or looks_of(results)
    for model, own in results.items():
        _draw_model(panels, own, sound[model], lengths, edges, looks[model])
    for name, panel in panels.items():
        panel.set(ylabel=LABELS[name], xlim=(0, 1), xticks=[])
        if name == "steps" and 0 < 10 * panel.dataLim.ymin < panel.dataLim.ymax:
            panel.set_yscale("log")
    _mark_phases(axes[:, 0], phases, lengths, edges)
    most = max(agents.values())
    panels["n"].set(ylim=(0, 1.1 * most), yticks=[0, most])
    if "correct" in panels:
        panels["correct"].set_ylim(-0.02, 1.02)
    if len(results) > 1:
        lines = [panels["n"].plot([], **look)[0] for look in looks.values()]
        labels = [plain(fill(model, 22, max_lines=3, placeholder="…")) for model in results]
        axes[0, 0].legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    figure.suptitle(plain(title) + ("" if lengths.any() else ": too few episodes have ended"), y=1 - 0.08 / height)
    return figure
