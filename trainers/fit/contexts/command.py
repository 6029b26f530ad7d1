"""``torchsr fit contexts``."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field
from scipy import stats

from torchsr.core.backend import find_device
from torchsr.core.threads import cores, torch_threads
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.figures import new_figure, pixels_saved
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.figures.palette import CATEGORIES
from torchsr.trainers.fit.contexts.feature_table import FeatureOptions, read_features
from torchsr.trainers.fit.contexts.features import Features
from torchsr.trainers.fit.contexts.result import ContextFit
from torchsr.trainers.fit.contexts.search import ALPHA, SPREADS, as_rows, search
from torchsr.trainers.fit.options import Data, File, FitOptions, config_of, finish, name_of, new_folder, options_of
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.tables import write_csv

SHOWN_ROWS = 10_000


class ContextOptions(FeatureOptions, FitOptions):
    alpha: float = Field(ALPHA, ge=1e-100, le=1e9)
    spread: float | None = Field(None, ge=1e-8, le=100)
    components: Annotated[int, Field(ge=1)] | Literal["all"] | None = None
    transform: Literal["auto", "none"] = "auto"


@inputs.tracked()
def fit_contexts(
    data: Data,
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
    figures: str | None = None,
    **reading: Any,
) -> ContextFit:
    """Find the contexts of a table's rows and write them to a folder, as ``torchsr fit contexts`` does.

    ``data`` is a path, a DataFrame, a dictionary of columns or an array. ``reading`` takes the command's other options,
    with ``_`` for ``-``.
    """
    given = {"circular": circular, "ignore": ignore, "alpha": alpha, "spread": spread, "seed": seed}
    form = checked_format(figures)
    options = options_of(ContextOptions, given | {"device": device, "backend": backend, "threads": threads} | reading)
    folder = new_folder(out, "contexts", data)
    find_device(options.device)
    features, account = read_features(data, options)
    if options.backend in ("compiled", "fused"):
        notify(f"Contexts have no {options.backend} backend, so the torch backend runs.")
    for option in ("spread", "components") if features.periods.keys() == set(features.names) else ():
        if getattr(options, option) is not None:
            notify(f"--{option} has no effect: every column is circular.")
    with files.claim_afresh(folder, "contexts"), saving_as(form), torch_threads(options.threads or cores()):
        with progress_bar("fit contexts", progress) as report:
            spreads = SPREADS if options.spread is None else [options.spread]
            transform = options.transform == "auto"
            found, metrics = search(
                features, options.alpha, spreads, options.seed, options.device, report, options.components, transform
            )
        if "transformed" in metrics:
            notify(
                f"{metrics['transformed']} skewed or heavy-tailed column(s) are transformed, since fewer contexts then "
                "explain them better. --transform none fits them as they are."
            )
        if "components" in metrics and options.components is None:
            notify(
                f"{len(features.values):,} rows are too few for a full covariance of {len(features.names)} columns, so "
                f"their {metrics['components']} leading principal component(s) are fitted. "
                "--components N or all says otherwise."
            )
        contexts, probabilities = found.labels.cpu().numpy(), found.probabilities.cpu().numpy()
        fit = ContextFit(folder, account.spread(contexts, -1), account.spread(probabilities, math.nan))
        fit.save()
        _write_summary(fit, features)
        drawing, board = _draw(fit, features, Path(name_of(data)).name), Board(folder, 0)
        board.add_image("contexts", pixels_saved(drawing, folder, "contexts"), 0)
        board.add_scalars({f"results/{name}": value for name, value in metrics.items()}, 0)
        board.close()
        fit.config = config_of("contexts", data, options)
        results = {"model": "contexts", "steps": len(contexts), "columns": features.names, "seed": options.seed}
        results |= {"device": options.device, "backend": "torch", "metrics": metrics}
        fit.results = finish(folder, fit.config, results, account)
    return fit


def _write_summary(fit: ContextFit, features: Features) -> None:
    def moments(values: np.ndarray, name: str) -> tuple[float, float]:
        if period := features.periods.get(name):
            return stats.circmean(values, period), stats.circstd(values, period)
        unit = np.abs(values).max() or 1
        return unit * (values / unit).mean(), unit * (values / unit).std()

    rows = []
    for context in range(fit.contexts.max() + 1):
        own = features.values[fit.contexts[fit.contexts >= 0] == context]
        rows.append(
            [context, len(own), *(f"{number:.6g}" for pair in map(moments, own.T, features.names) for number in pair)]
        )
    header = ["context", "rows", *(f"{kind}_{name}" for name in features.names for kind in ("mean", "sd"))]
    write_csv(fit.path, "summary.csv", header, rows)


def _draw(fit: ContextFit, features: Features, name: str) -> Figure:
    shown = slice(None, None, math.ceil(len(features.values) / SHOWN_ROWS))
    rows = np.flatnonzero(fit.contexts >= 0)[shown]
    names, values = [name[:40].replace("$", r"\$") for name in features.names], features.values[shown]
    if len(names) > 2 or np.abs(values).max() > 1e100:
        points = as_rows(*features.scaled())[1].numpy()[shown]
        left, lengths, _ = np.linalg.svd(np.pad(points - points.mean(0), ((0, 2), (0, 2))), full_matrices=False)
        names, values = ["first principal component", "second principal component"], (left * lengths)[:-2, :2]
    elif len(names) == 1:
        names, values = ["row", *names], np.column_stack([rows, values])
    figure, axes = new_figure(1, 2, 5.2, 4.4)
    colours = CATEGORIES(fit.contexts[rows] % 10, alpha=0.25 + 0.75 * fit.probabilities[rows].clip(0, 1))
    style = {"c": colours, "s": float(np.clip(20_000 / len(rows), 3, 25)), "linewidths": 0}
    axes[0, 0].scatter(*values.T, **style)
    axes[0, 0].set(xlabel=names[0], ylabel=names[1])
    axes[0, 1].scatter(rows, fit.contexts[rows], **style)
    axes[0, 1].set(xlabel="row", ylabel="context")
    axes[0, 1].yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    figure.suptitle(f"{name}: {fit.contexts.max() + 1} context(s); uncertain rows are faint".replace("$", r"\$"))
    return figure
