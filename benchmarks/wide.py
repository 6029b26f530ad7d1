"""What fits cost over many labels or many columns."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.trainers.fit.contexts.command import fit_contexts
from torchsr.trainers.fit.graph.command import fit_graph

GRAPH_ROWS, CONTEXT_ROWS, CONTEXTS, MOST_SECONDS = 20_000, 1000, 4, 20


def _timed(fit: Callable[..., Any], data: np.ndarray, machine: Machine) -> tuple[float, dict[str, float]]:
    """Return the CPU seconds and the metrics of a fit to a file of these rows."""
    with tempfile.TemporaryDirectory() as folder:
        header = ",".join(f"c{n}" for n in range(data.shape[1])) if data.ndim > 1 else "observation"
        np.savetxt(Path(folder, "data.csv"), data, "%.5g", ",", header=header, comments="")
        began = time.process_time()
        found = fit(Path(folder, "data.csv"), out=Path(folder, "fit"), threads=machine.threads, progress=False)
        return time.process_time() - began, found.results["metrics"]


def wide(machine: Machine) -> Iterator[Figure]:
    """fit graph on 20,000 rows of many labels, and fit contexts on 1,000 rows of many columns."""
    rng = np.random.default_rng(0)
    _timed(fit_graph, np.arange(400) % 100, machine)  # compiling is not timed
    for labels in (1000, 3000):
        zipf = 1 / np.arange(1, labels + 1)
        walks = {
            "in a ring": np.arange(GRAPH_ROWS) % labels,
            "at random": rng.integers(labels, size=GRAPH_ROWS),
            "as frequent as words": rng.choice(labels, GRAPH_ROWS, p=zipf / zipf.sum()),
        }
        for name, walk in walks.items():
            yield Figure(
                f"{labels:,} labels {name}", _timed(fit_graph, walk, machine)[0], "CPU s", at_most=MOST_SECONDS
            )
    for columns in (100, 300):
        means = rng.normal(size=(CONTEXTS, columns))[np.arange(CONTEXT_ROWS) % CONTEXTS]
        seconds, metrics = _timed(fit_contexts, means + rng.normal(size=means.shape), machine)
        yield Figure(f"{columns} columns", seconds, "CPU s", at_most=MOST_SECONDS)
        yield Figure(f"{columns} columns: contexts found", metrics["contexts"], f"of {CONTEXTS}")
