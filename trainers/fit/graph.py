"""``torchsr fit graph``."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.threads import torch_threads
from torchsr.cscg.walk import Walk
from torchsr.trainers import figures
from torchsr.trainers.config import checked
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.fit.graph_fit import GraphFit, first_visits, open_graph
from torchsr.trainers.fit.graph_search import Fitter, GraphOptions
from torchsr.trainers.fit.options import File, new_folder
from torchsr.trainers.fit.sequences import read_walk
from torchsr.trainers.graph_figures import draw_graph, write_graphml
from torchsr.trainers.sources import FORMAT
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board


def fit_graph(
    data: File,
    *,
    clones: int | None = None,
    restarts: int | None = None,
    iterations: int | None = None,
    pseudocount: float | None = None,
    seed: int | None = None,
    device: str | None = None,
    backend: str | None = None,
    threads: int | None = None,
    out: File | None = None,
    progress: bool = True,
) -> GraphFit:
    """Learn a clone graph from a table of observations and write it to a folder, as ``torchsr fit graph`` does."""
    given = {"clones": clones, "restarts": restarts, "iterations": iterations, "pseudocount": pseudocount}
    given |= {"seed": seed, "threads": threads}
    machine = {"device": device and str(device), "backend": backend}
    options = checked(GraphOptions, {key: value for key, value in (given | machine).items() if value is not None}, "")
    path, folder = Path(data).expanduser(), new_folder(out, "graph", data)
    walk, labels = read_walk(path)
    fitter = Fitter(walk, labels, options)
    if options.backend == "compiled":
        notify("A clone graph has no compiled backend, so the torch backend runs.")
    if fitter.notice:
        notify(fitter.notice)
    with files.claim(folder), torch_threads(1 if fitter.backend == "fused" else fitter.threads):
        files.refuse_if_used(folder)  # another process may have used it meanwhile
        with progress_bar("fit graph", progress) as report:
            model, curves, metrics = fitter.run(report)
        fit = GraphFit(folder, model, labels, first_visits(model.decode(walk)[0]))
        fit.save()
        fit.config = {"format": FORMAT, "fit": "graph", "data": str(data)} | options.model_dump(exclude_none=True)
        metrics = _write_states(fit, walk, folder) | metrics
        _draw(fit, path.name, curves)
        details = {
            "agents": options.restarts,
            "seed": options.seed,
            "device": options.device,
            "backend": fitter.backend,
        }
        _finish(fit, folder, len(walk), details, metrics)
    return fit


def apply_graph(data: File, fitted: File, out: File | None = None) -> tuple[Path, dict[str, float]]:
    """Decode a table under the graph in the folder ``fitted``; return the folder written and its metrics."""
    folder, fit = new_folder(out, "graph", data), open_graph(Path(fitted).expanduser())
    walk = read_walk(Path(data).expanduser(), fit.labels)[0]
    if not (walk.symbols >= 0).any():
        raise UserError(f"none of the observations in {data} is known to the graph in {fitted}.")
    with files.claim(folder):
        fit.path, fit.config = folder, {"format": FORMAT, "fit": "graph", "data": str(data), "from": str(fitted)}
        fit.save()
        metrics = _write_states(fit, walk, folder)
        metrics["unknown_observations"] = int((walk.symbols < 0).sum())
        metrics["unknown_actions"] = int((walk.actions[:-1] < 0)[~walk.first[1:]].sum())
        _finish(fit, folder, len(walk), {}, metrics)
    return folder, metrics


def _write_states(fit: GraphFit, walk: Walk, folder: Path) -> dict[str, float]:
    states, bits = fit.decode(walk)
    with files.replacing(folder, "states.csv") as path:
        rows = "".join(f"{row},{state}\n" for row, state in enumerate(states.tolist()))
        path.write_text("row,state\n" + rows, encoding="utf-8", newline="\n")
    return {"bits_per_step": float(bits[np.isfinite(bits)].mean()), "states_used": len(np.unique(states[states >= 0]))}


def _draw(fit: GraphFit, name: str, curves: Tensor) -> None:
    graph, folder = fit.graph(), fit.path
    with files.replacing(folder, "graph.graphml") as path:
        write_graphml(path, graph, *fit.labels)
    picture, axes = figures.new_figure(1, 1, 8.5, 6.5)
    draw_graph(axes[0, 0], graph, f"{name}: {len(graph.states)} states", fit.labels.observations)
    drawing, axes = figures.new_figure(1, 1, 5.5, 3.6)
    axes[0, 0].plot(curves[:64].T, linewidth=1)
    axes[0, 0].set(xlabel="EM iteration", ylabel="bits per step", title="Each restart")
    figures.save(drawing, folder, "em")
    board = Board(folder, 0)
    for iteration, bits in enumerate(curves.T.numpy()):
        board.add_scalars(
            {"em/best_bits_per_step": np.nanmin(bits), "em/mean_bits_per_step": np.nanmean(bits)}, iteration
        )
    board.add_image("graph", figures.pixels_saved(picture, folder, "graph"), 0)
    board.close()


def _finish(fit: GraphFit, folder: Path, rows: int, details: dict[str, Any], metrics: dict[str, float]) -> None:
    fit.results = {
        "format": FORMAT,
        "model": "cscg",
        "data": fit.config["data"],
        "steps": rows,
        **details,
        "metrics": metrics,
    }
    files.write_toml(folder, files.CONFIG, fit.config)
    files.write_results(folder, fit.results)
