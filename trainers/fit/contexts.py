"""``torchsr fit contexts``."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field
from scipy import stats

from torchsr.core.backend import find_device
from torchsr.core.threads import cores, torch_threads
from torchsr.trainers import figures
from torchsr.trainers.config import checked
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.context_figures import CONTEXT_COLOURS
from torchsr.trainers.fit.context_fit import ContextFit
from torchsr.trainers.fit.context_search import ALPHA, SPREADS, as_rows, search
from torchsr.trainers.fit.features import Features, read_features
from torchsr.trainers.fit.options import File, FitOptions, new_folder
from torchsr.trainers.sources import FORMAT
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.tables import write_csv

SHOWN_ROWS = 10_000


class ContextOptions(FitOptions):
    alpha: float = Field(ALPHA, ge=1e-100, le=1e9)
    spread: float | None = Field(None, ge=1e-8, le=100)
    circular: list[str] = Field(default_factory=list)
    ignore: list[str] = Field(default_factory=list)


def fit_contexts(
    data: File,
    *,
    circular: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    alpha: float | None = None,
    spread: float | None = None,
    seed: int | None = None,
    device: str | None = None,
    backend: str | None = None,
    threads: int | None = None,
    out: File | None = None,
    progress: bool = True,
) -> ContextFit:
    """Find the contexts of a table's rows and write them to a folder, as ``torchsr fit contexts`` does."""
    lists = {
        key: [names] if isinstance(names, str) else list(names)
        for key, names in (("circular", circular), ("ignore", ignore))
    }
    given = {
        "alpha": alpha,
        "spread": spread,
        "seed": seed,
        "device": device and str(device),
        "backend": backend,
        "threads": threads,
    }
    options = checked(ContextOptions, {key: value for key, value in given.items() if value is not None} | lists, "")
    path, folder = Path(data).expanduser(), new_folder(out, "contexts", data)
    find_device(options.device)
    features = read_features(path, options.circular, options.ignore)
    if options.backend in ("compiled", "fused"):
        notify(f"Contexts have no {options.backend} backend, so the torch backend runs.")
    with files.claim(folder), torch_threads(options.threads or cores()):
        files.refuse_if_used(folder)  # another process may have used it meanwhile
        with progress_bar("fit contexts", progress) as report:
            spreads = SPREADS if options.spread is None else [options.spread]
            found, metrics = search(features, options.alpha, spreads, options.seed, options.device, report)
        fit = ContextFit(folder, found.labels.cpu().numpy(), found.probabilities.cpu().numpy())
        fit.save()
        _write_summary(fit, features)
        drawing, board = _draw(fit, features, path.name), Board(folder, 0)
        board.add_image("contexts", figures.pixels_saved(drawing, folder, "contexts"), 0)
        board.add_scalars({f"results/{name}": value for name, value in metrics.items()}, 0)
        board.close()
        fit.config = {"format": FORMAT, "fit": "contexts", "data": str(data)} | options.model_dump(exclude_none=True)
        fit.results = {"format": FORMAT, "model": "contexts", "data": str(data), "steps": len(fit.contexts)}
        fit.results |= {"columns": features.names}
        fit.results |= {"seed": options.seed, "device": options.device, "backend": "torch", "metrics": metrics}
        files.write_toml(folder, files.CONFIG, fit.config)
        files.write_results(folder, fit.results)
    return fit


def _write_summary(fit: ContextFit, features: Features) -> None:
    def moments(values: np.ndarray, name: str) -> tuple[float, float]:
        if period := features.periods.get(name):
            return stats.circmean(values, period), stats.circstd(values, period)
        unit = np.abs(values).max() or 1
        return unit * (values / unit).mean(), unit * (values / unit).std()

    rows = []
    for context in range(fit.contexts.max() + 1):
        own = features.values[fit.contexts == context]
        rows.append(
            [context, len(own), *(f"{number:.6g}" for pair in map(moments, own.T, features.names) for number in pair)]
        )
    header = ["context", "rows", *(f"{kind}_{name}" for name in features.names for kind in ("mean", "sd"))]
    write_csv(fit.path, "summary.csv", header, rows)


def _draw(fit: ContextFit, features: Features, name: str) -> Figure:
    shown = np.arange(0, len(fit.contexts), math.ceil(len(fit.contexts) / SHOWN_ROWS))
    names, values = [name[:40].replace("$", r"\$") for name in features.names], features.values[shown]
    if len(names) > 2 or np.abs(values).max() > 1e100:
        points = as_rows(*features.scaled())[1].numpy()[shown]
        left, lengths, _ = np.linalg.svd(np.pad(points - points.mean(0), ((0, 2), (0, 2))), full_matrices=False)
        names, values = ["first principal component", "second principal component"], (left * lengths)[:-2, :2]
    elif len(names) == 1:
        names, values = ["row", *names], np.column_stack([shown, values])
    figure, axes = figures.new_figure(1, 2, 5.2, 4.4)
    colours = CONTEXT_COLOURS(fit.contexts[shown] % 10, alpha=0.25 + 0.75 * fit.probabilities[shown].clip(0, 1))
    style = {"c": colours, "s": float(np.clip(20_000 / len(shown), 3, 25)), "linewidths": 0}
    axes[0, 0].scatter(*values.T, **style)
    axes[0, 0].set(xlabel=names[0], ylabel=names[1])
    axes[0, 1].scatter(shown, fit.contexts[shown], **style)
    axes[0, 1].set(xlabel="row", ylabel="context")
    axes[0, 1].yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    figure.suptitle(f"{name}: {fit.contexts.max() + 1} context(s); uncertain rows are faint".replace("$", r"\$"))
    return figure
