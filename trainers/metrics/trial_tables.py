"""The tables of the results by trial and by phase, for one model or several."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from torchsr.core.phases import Phase
from torchsr.trainers.console import print_table
from torchsr.trainers.metrics.trials import BY_PHASE, Means, TrialResults
from torchsr.trainers.store.tables import write_csv

BY_EPISODE_FILE, BY_PHASE_FILE = "by_episode.csv", "by_phase.csv"
MOST_PRINTED = 24  # rows
MOST_REPORTED = 2000
HEADINGS = {"episodes": "trials", "reached_criterion": "met criterion", "trials_to_criterion": "trials to criterion"}
Results = Mapping[str, TrialResults]


def _rounded(numbers: np.ndarray) -> list[float]:
    return [float(f"{number:.7g}") for number in numbers.tolist()]


def _rows(metrics: Mapping[str, Means]) -> Iterator[tuple[int, int, tuple[object, ...]]]:
    """Yield each row's number, its setting, and its metric, mean, low, high and n. Settings come one after another."""
    if not metrics:
        return
    parts = zip(*metrics.values(), strict=True)
    mean, low, high, n = (np.stack([np.atleast_2d(own.T) for own in part], -1) for part in parts)
    known = n > 0
    setting, number, metric = (axis.tolist() for axis in known.nonzero())
    names = list(metrics)
    numbers = (*(_rounded(part[known]) for part in (mean, low, high)), n[known].tolist())
    yield from zip(number, setting, zip((names[place] for place in metric), *numbers, strict=True), strict=True)


def write_tables(folder: Path, results: Results) -> None:
    """If any model is swept, the last column is ``setting``. It is empty for a model that is not."""
    swept = any(own.sweep for own in results.values())

    def last(own: TrialResults, setting: int) -> tuple[object, ...]:
        if not swept:
            return ()
        return (setting,) if own.sweep else ("",)

    def by_episode() -> Iterator[Sequence[object]]:
        for model, own in results.items():
            phase = own.phases().tolist()
            episode = own.episodes().tolist()
            for row, setting, cells in _rows((own.sweep or own).by_episode):
                yield model, phase[row], episode[row], *cells, *last(own, setting)

    def by_phase() -> Iterator[Sequence[object]]:
        for model, own in results.items():
            for phase, setting, cells in _rows((own.sweep or own).by_phase):
                yield model, phase, own.protocol[phase].name, *cells, *last(own, setting)

    columns = ("metric", *Means._fields, "setting") if swept else ("metric", *Means._fields)
    write_csv(folder, BY_EPISODE_FILE, ("model", "phase", "episode", *columns), by_episode())
    write_csv(folder, BY_PHASE_FILE, ("model", "phase", "name", *columns), by_phase())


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


def _lines(results: Results) -> Iterator[tuple[int, str, str, TrialResults]]:
    """Yield the phase, the model, the setting and its results, for each row of a table for people."""
    for number in range(len(next(iter(results.values())).protocol)):
        for model, whole in results.items():
            for setting in range(whole.settings or 1) if whole.lengths[number] else ():
                own = whole.of_setting(setting) if whole.settings else whole
                if own.by_phase["steps"].n[number]:
                    yield number, model, str(setting) if whole.settings else "", own


def phase_table(
    results: Results, intervals: bool = True, most: int = MOST_REPORTED
) -> tuple[str, list[str], list[list[str]]]:
    """Return the title, the header and the rows of a table for people."""
    names = [name for name in BY_PHASE if any(name in own.by_phase for own in results.values())]
    header = ["phase"]
    if len(results) > 1:
        header.append("model")
    if any(own.settings for own in results.values()):
        header.append("setting")
    rows = []
    for number, model, setting, own in islice(_lines(results), most + 1):
        labels = {"phase": f"{number} {own.protocol[number].name}".strip(), "model": model, "setting": setting}
        cells = [_text(own.by_phase[name], number, intervals) if name in own.by_phase else "" for name in names]
        rows.append([*(labels[key] for key in header), f"{own.by_phase['steps'].n[number]:,}", *cells])
    title = "By phase: means over agents"
    if intervals:
        title += ", with 95% intervals"
    if len(rows) > most:
        title += f". The first {most:,} rows; {BY_PHASE_FILE} has all"
    return title, [*header, "n", *(HEADINGS.get(name, name) for name in names)], rows[:most]


def print_phases(results: Results) -> None:
    title, header, rows = phase_table(results, intervals=False, most=MOST_PRINTED)
    if rows:
        print_table(title, header, rows)
