"""``torchsr fit graph``."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.threads import torch_threads
from torchsr.trainers.console import notify, progress_bar
from torchsr.trainers.figures import new_figure, pixels_saved, save
from torchsr.trainers.figures.formats import checked_format, saving_as
from torchsr.trainers.figures.graphs import MOST_DRAWN, draw_graph, write_graphml
from torchsr.trainers.fit.graph.growth import fit_with_enough_clones
from torchsr.trainers.fit.graph.options import GraphOptions, SequenceOptions
from torchsr.trainers.fit.graph.result import GraphFit, first_visits, open_graph
from torchsr.trainers.fit.graph.search import Fitter
from torchsr.trainers.fit.graph.sequences import Sequences, read_walk
from torchsr.trainers.fit.options import Data, File, config_of, finish, name_of, new_folder, options_of
from torchsr.trainers.readers import inputs
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.tables import write_csv


@inputs.tracked()
def fit_graph(
    data: Data,
    *,
    clones: int | None = None,
    restarts: int | None = None,
    iterations: int | None = None,
    pseudocount: float | None = None,
    noise: float | None = None,
    seed: int | None = None,
    device: str | None = None,
    backend: str | None = None,
    threads: int | None = None,
    out: File | None = None,
    progress: bool = True,
    figures: str | None = None,
    **reading: Any,
) -> GraphFit:
    """Learn a clone graph from observations and write it to a folder, as ``torchsr fit graph`` does.

    ``data`` is a file, a folder, a list of files, a DataFrame, a dictionary of columns or an array. ``reading`` takes
    ``columns``, ``sequences``, ``missing``, ``not_missing``, ``table``, ``case`` and ``order``.
    """
    given = {"clones": clones, "restarts": restarts, "iterations": iterations, "pseudocount": pseudocount}
    given |= {"noise": noise, "seed": seed, "threads": threads}
    form = checked_format(figures)
    options = options_of(GraphOptions, given | {"device": device, "backend": backend} | reading)
    folder, found = new_folder(out, "graph", data), read_walk(data, options)
    fitter = Fitter(found.walk, found.labels, options)
    if options.backend == "compiled":
        notify("A clone graph has no compiled backend, so the torch backend runs.")
    if fitter.notice:
        notify(fitter.notice)
    threads = 1 if fitter.backend == "fused" else fitter.threads
    with files.claim_afresh(folder, "graph"), saving_as(form), torch_threads(threads):
        with progress_bar("fit graph", progress) as report:
            model, curves, metrics = fit_with_enough_clones(fitter, report)
        fit = GraphFit(folder, model, found.labels, first_visits(model.decode(found.walk)[0]))
        fit.save()
        fit.config = config_of("graph", data, options) | {"pseudocount": fitter.pseudocount}
        metrics = _write_states(fit, found) | metrics
        _draw(fit, Path(name_of(data)).name, curves)
        details = {
            "agents": options.restarts,
            "seed": options.seed,
            "device": options.device,
            "backend": fitter.backend,
        }
        _finish(fit, found, details, metrics)
    return fit


@inputs.tracked()
def apply_graph(data: Data, fitted: File, out: File | None = None, **reading: Any) -> tuple[Path, dict[str, float]]:
    """Decode data under the graph in the folder ``fitted``; return the folder written and its metrics."""
    folder, fit = new_folder(out, "graph", data), open_graph(Path(fitted).expanduser())
    options = options_of(SequenceOptions, reading)
    walk = (found := read_walk(data, options, fit.labels)).walk
    if not (walk.symbols >= 0).any():
        raise UserError(f"none of the observations in {name_of(data)} is known to the graph in {fitted}.")
    with files.claim_afresh(folder, "graph"):
        fit.path, fit.config = folder, config_of("graph", data, options) | {"from": str(fitted)}
        fit.save()
        metrics = _write_states(fit, found)
        metrics["unknown_observations"] = int((walk.symbols < 0).sum())
        metrics["unknown_actions"] = int((walk.actions[:-1] < 0)[~walk.first[1:]].sum())
        _finish(fit, found, {}, metrics)
    return folder, metrics


def _write_states(fit: GraphFit, found: Sequences) -> dict[str, float]:
    (states, bits), rows = fit.decode(found.walk), found.account.used
    columns = {"row": rows, "state": states}
    if found.places is not None:
        columns |= {"sequence": found.places[rows, 0], "position": found.places[rows, 1]}
    with files.replacing(fit.path, "states.csv") as path:
        pd.DataFrame(columns).to_csv(path, index=False, lineterminator="\n")
    if fit.noise:
        seen, own, labels = found.walk.symbols.numpy(), fit.symbols_of(states), fit.labels.observations
        wrong = np.flatnonzero((own != seen) & (own >= 0)).tolist()
        lines = ((int(rows[step]), labels[seen[step]], labels[own[step]]) for step in wrong)
        write_csv(fit.path, "misread.csv", ("row", "observation", "likeliest"), lines)
    return {"bits_per_step": float(bits[np.isfinite(bits)].mean()), "states_used": len(np.unique(states[states >= 0]))}


def _draw(fit: GraphFit, name: str, curves: Tensor) -> None:
    edges, folder, states = fit.edges(), fit.path, len(fit.order)
    with files.replacing(folder, "graph.graphml") as path:
        observations = [fit.labels.observations[symbol] for symbol in (fit.order // fit.stored.most).tolist()]
        write_graphml(path, edges, observations, fit.labels.actions)
    picture, axes = new_figure(1, 1, 8.5, 6.5)
    traffic = torch.zeros(states).index_add_(0, edges.source, edges.weight).round()
    busiest = traffic.argsort(descending=True, stable=True)[:MOST_DRAWN].sort().values
    title = f"{name}: {states:,} states" + f"\nthe {MOST_DRAWN} busiest" * (states > MOST_DRAWN)
    draw_graph(axes[0, 0], fit.graph(busiest), title, fit.labels.observations)
    drawing, axes = new_figure(1, 1, 5.5, 3.6)
    axes[0, 0].plot(curves[:64].T, linewidth=1)
    axes[0, 0].set(xlabel="EM iteration", ylabel="bits per step", title="Each restart")
    save(drawing, folder, "em")
    board = Board(folder, 0)
    for iteration, bits in enumerate(curves.T.numpy()):
        board.add_scalars(
            {"em/best_bits_per_step": np.nanmin(bits), "em/mean_bits_per_step": np.nanmean(bits)}, iteration
        )
    board.add_image("graph", pixels_saved(picture, folder, "graph"), 0)
    board.close()


def _finish(fit: GraphFit, found: Sequences, details: dict[str, Any], metrics: dict[str, float]) -> None:
    fit.results = {"model": "cscg", "steps": len(found.walk), **details, "metrics": metrics}
    fit.results = finish(fit.path, fit.config, fit.results, found.account)
