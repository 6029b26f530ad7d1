"""The tables of the results by trial and by phase, for one model or several."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from torchsr.core.phases import Phase
from torchsr.trainers.console import print_table
from torchsr.trainers.metrics.trials import BY_PHASE, Means, TrialResults
from torchsr.trainers.store.tables import write_csv

BY_EPISODE_FILE, BY_PHASE_FILE = "by_episode.csv", "by_phase.csv"
MOST_PRINTED = 24  # rows
HEADINGS = {"episodes": "trials", "reached_criterion": "met criterion", "trials_to_criterion": "trials to criterion"}
Results = Mapping[str, TrialResults]


def _rows(metrics: Mapping[str, Means]) -> Iterator[tuple[int, tuple[object, ...]]]:
    """Yield each row's number, and its metric, mean, low, high and n."""
    columns = [
        [(name, *cells) for cells in zip(*(part.tolist() for part in means), strict=True)]
        for name, means in metrics.items()
    ]
    for number, cells in enumerate(zip(*columns, strict=True)):
        for name, mean, low, high, n in cells:
            if n:
                yield number, (name, float(f"{mean:.7g}"), float(f"{low:.7g}"), float(f"{high:.7g}"), n)


def write_tables(folder: Path, results: Results) -> None:
    def by_episode() -> Iterator[Sequence[object]]:
        for model, own in results.items():
            phase, episode = own.phases().tolist(), own.episodes().tolist()
            yield from ((model, phase[row], episode[row], *cells) for row, cells in _rows(own.by_episode))

    by_phase = (
        (model, phase, own.protocol[phase].name, *cells)
        for model, own in results.items()
        for phase, cells in _rows(own.by_phase)
    )
    write_csv(folder, BY_EPISODE_FILE, ("model", "phase", "episode", "metric", *Means._fields), by_episode())
    write_csv(folder, BY_PHASE_FILE, ("model", "phase", "name", "metric", *Means._fields), by_phase)


def has_phases(phases: Sequence[Phase]) -> bool:
    """Return whether the phases say more than the metrics of the whole run."""
    return len(phases) > 1 or phases[0].criterion_to_meet is not None


def phase_metrics(results: TrialResults) -> dict[str, float]:
    return {
        f"phase_{phase}/{name}": float(means.mean[phase])
        for phase in range(len(results.lengths))
        for name, means in results.by_phase.items()
        if means.n[phase]
    }


def _text(means: Means, phase: int, interval: bool) -> str:
    if not means.n[phase]:
        return ""
    mean, low, high = (
        f"{value[phase]:,.0f}" if abs(value[phase]) >= 100 else f"{value[phase]:.3g}" for value in means[:3]
    )
    return f"{mean} [{low}, {high}]" if interval and low != high and np.isfinite(means.low[phase]) else mean


def phase_table(results: Results, intervals: bool = True) -> tuple[str, list[str], list[list[str]]]:
    """Return the title, the header and the rows of a table for people."""
    names = [name for name in BY_PHASE if any(name in own.by_phase for own in results.values())]
    several = len(results) > 1
    rows = [
        [f"{number} {phase.name}".strip(), *[model] * several, f"{own.by_phase['steps'].n[number]:,}"]
        + [_text(own.by_phase[name], number, intervals) if name in own.by_phase else "" for name in names]
        for number, phase in enumerate(next(iter(results.values())).protocol)
        for model, own in results.items()
        if own.lengths[number]
    ]
    header = ["phase", *["model"] * several, "n", *(HEADINGS.get(name, name) for name in names)]
    return "By phase: means over agents" + ", with 95% intervals" * intervals, header, rows


def print_phases(results: Results) -> None:
    title, header, rows = phase_table(results, intervals=False)
    if rows:
        more = f". The first {MOST_PRINTED} rows of {len(rows):,}; {BY_PHASE_FILE} has all" * (len(rows) > MOST_PRINTED)
        print_table(title + more, header, rows[:MOST_PRINTED])
