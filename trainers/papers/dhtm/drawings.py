"""The reproduction's figures, each with the numbers behind it."""

import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from torchsr.analysis.statistics import margins
from torchsr.successor.pooler import PoolerSettings
from torchsr.trainers import figures
from torchsr.trainers.figures.palette import MODELS
from torchsr.trainers.papers.dhtm import measures
from torchsr.trainers.papers.dhtm.claims import MAPPED, SEARCH_LEVEL, Records, advantage, after_block
from torchsr.trainers.papers.dhtm.design import CONDITIONS, CORRIDORS, DEPTHS, MEMORIES, Size
from torchsr.trainers.papers.study import Study

BANDS = "Means over agents, with 95% intervals."
Curves = Mapping[str, np.ndarray]


def _plot(axes: Axes, episodes: np.ndarray, curves: Curves, title: str, label: str) -> None:
    for name, curve in curves.items():
        mean, margin, model = curve.mean(0), margins(curve), "random" if name == "frequencies" else name
        (line,) = axes.plot(episodes, mean, label=name, **(figures.looks_of([model])[model] if model in MODELS else {}))
        axes.fill_between(episodes, mean - margin, mean + margin, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(title=title, xlabel="episode", ylabel=label)


def _rows(episodes: np.ndarray, curves: Curves, *labels: object) -> list[tuple[object, ...]]:
    return [
        (*labels, name, k, episodes[bin_], f"{value:.5g}")
        for name, curve in curves.items()
        for (k, bin_), value in np.ndenumerate(curve)
    ]


def _surprise(study: Study, records: Records, size: Size) -> None:
    curves = {name: measures.score_curve(records[f"maze-{name}"], measures.SURPRISE) for name in MEMORIES}
    curves["frequencies"] = measures.score_curve(records["maze-dhtm"], measures.FREQUENCIES)
    (figure, axes), episodes = figures.new_figure(1, 1, 6.5, 4), measures.edges(size.maze)[1:]
    _plot(axes[0, 0], episodes, curves, "The maze, under a random policy", "surprise (nats)")
    axes[0, 0].legend(frameon=False)
    study.save_figure("figure3_surprise", figure, f"Figure 3. Surprise at the next observation. {BANDS}")
    study.save_table("figure3_surprise", ("memory", "agent", "episode", "surprise"), _rows(episodes, curves))
    sampled = {name: records[f"maze-{name}"] for name in MEMORIES if "chances" in records[f"maze-{name}"]}
    rows = (
        (name, k, *own.round(4))
        for name, record in sampled.items()
        for k, own in enumerate(measures.unforeseen_and_smoothed(record, PoolerSettings().symbols).T)
    )
    study.save_table("figure3_unforeseen", ("memory", "agent", "share_unforeseen", "smoothed_surprise"), rows)


def _value_maps(study: Study, records: Records, truth: np.ndarray) -> None:
    (figure, axes), rows, pixels = figures.new_figure(2, 1 + len(MAPPED), 2.3, 3.3), [], []
    figure.colorbar(figures.draw_image(axes[0, 0], truth, "true returns"), shrink=0.6)
    axes[1, 0].set_axis_off()
    for mode, panels in zip(measures.MODES, axes[:, 1:], strict=True):
        for name, panel in zip(MAPPED, panels, strict=True):
            maps = measures.value_maps(records[f"maze-{name}"], mode)
            agreement = measures.agreement(maps, truth)
            with warnings.catch_warnings(action="ignore"):  # of pixels that no agent visited
                mean = np.nanmean(maps, 0)
            title = f"{name}\n{mode}: ρ = {agreement.mean():.2f}"
            figure.colorbar(panel.imshow(mean, cmap=figures.COLOURS), shrink=0.6)
            panel.set(title=title, xticks=[], yticks=[])
            rows += [
                (name, mode, k, *own) for k, own in enumerate(np.stack([agreement, measures.reach(maps)], 1).round(4))
            ]
            pixels += [(name, mode, *at, f"{value:.4g}") for at, value in np.ndenumerate(mean) if not np.isnan(value)]
    caption = "Figures 3 and 8. Mean value maps of the maze. ρ is each agent's rank correlation with the true map."
    study.save_figure("figure8_values", figure, caption)
    study.save_table("figure8_values", ("memory", "mode", "agent", "rank_correlation", "reach"), rows)
    study.save_table("figure8_maps", ("memory", "mode", "row", "col", "mean_value"), pixels)


def _pseudo_surprise(study: Study, records: Records, size: Size, kind: str, file: str, how: str) -> None:
    (figure, axes), episodes, rows = (
        figures.new_figure(1, len(measures.PSEUDO), 4, 3.6),
        measures.edges(size.open)[1:],
        [],
    )
    for ahead, (panel, score) in enumerate(zip(axes[0], measures.PSEUDO, strict=True), 1):
        curves = {name: measures.score_curve(records[f"{kind}-{name}"], score) for name in MEMORIES}
        _plot(panel, episodes, curves, f"{ahead} step{'s' * (ahead > 1)} ahead", "pseudo-surprise (nats)")
        rows += _rows(episodes, curves, ahead)
    axes[0, 0].legend(frameon=False)
    study.save_figure(file, figure, f"Figure 4. Pseudo-surprise of five-step successor features, {how}. {BANDS}")
    study.save_table(file, ("ahead", "memory", "agent", "episode", "pseudo_surprise"), rows)


def _returns(
    panel: Axes, records: Records, names: Mapping[str, str], change: int, title: str
) -> list[tuple[object, ...]]:
    width = max(change // 25, 1)
    curves = {label: measures.return_curve(records[name], width) for label, name in names.items()}
    episodes = width * (1 + np.arange(next(iter(curves.values())).shape[1]))
    _plot(panel, episodes, curves, title, "return")
    panel.axvline(change, color="0.3", linewidth=0.8)
    return _rows(episodes, curves)


def _blocked(study: Study, records: Records, size: Size) -> None:
    (figure, axes), rows = figures.new_figure(-(-len(CONDITIONS) // 4), 4, 3.6, 3.1), []
    for panel, (name, (title, _)) in zip(axes.flat, CONDITIONS.items(), strict=False):
        names = {f"n = {depth}": f"blocked-{name}-{depth}" for depth in DEPTHS} | {"random": "blocked-random"}
        title = f"{title}\nfive less one: {advantage(records, size, name)}"
        rows += [(name, *row) for row in _returns(panel, records, names, size.open, title)]
        panel.set_ylim(-0.05, 1)
    for panel in axes.flat[len(CONDITIONS) :]:
        panel.set_axis_off()
    axes[0, 0].legend(frameon=False)
    caption = (
        f"Figure 5A, under the authors' settings and with changes. The target is blocked at the line. {BANDS} "
        f"Titles give the difference in the next {size.blocked // 2} episodes, with its {SEARCH_LEVEL:.1%} interval."
    )
    study.save_figure("figure5a", figure, caption)
    study.save_table("figure5a", ("condition", "curve", "agent", "episode", "return"), rows)
    study.save_table(
        "figure5a_search",
        ("condition", "one_step", "five_steps", "difference", "margin"),
        (
            (name, *np.round([*np.mean(after_block(records, size, name), 1), *advantage(records, size, name)], 4))
            for name in CONDITIONS
        ),
    )


def _corridors(study: Study, records: Records, size: Size) -> None:
    (figure, axes), rows = figures.new_figure(1, len(CORRIDORS), 5, 3.8), []
    for panel, (name, (title, _)) in zip(axes[0], CORRIDORS.items(), strict=True):
        names = {mode: f"{name}-{mode}" for mode in measures.MODES[::-1]}
        rows += [(*row, name) for row in _returns(panel, records, names, size.corridors, title)]
    axes[0, 0].legend(frameon=False)
    study.save_figure("figure5b", figure, f"Figure 5B. The food moves to the other corridor at the line. {BANDS}")
    study.save_table("figure5b", ("mode", "agent", "episode", "return", "condition"), rows)


def draw_all(study: Study, records: Records, size: Size, truth: np.ndarray) -> None:
    _surprise(study, records, size)
    _value_maps(study, records, truth)
    _pseudo_surprise(study, records, size, "generated", "figure4", "as the authors measure it")
    _pseudo_surprise(study, records, size, "tail", "figure4_tail", "with the head's tail, under a random policy")
    _pseudo_surprise(study, records, size, "open", "figure4_own_policy", "with the head's tail and each agent's policy")
    _blocked(study, records, size)
    _corridors(study, records, size)
