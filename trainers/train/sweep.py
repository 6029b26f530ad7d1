"""The results of a run whose settings are lists, setting by setting."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchsr.core.sweep import value_of
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.figures import pixels_saved, save, sweeps
from torchsr.trainers.figures.palette import looks_in_order
from torchsr.trainers.figures.trials import draw_trials, trial_scalars
from torchsr.trainers.metrics import curves, windows
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.store.board import Board, Session
from torchsr.trainers.store.tables import write_csv

MOST_SESSIONS = 1000  # in TensorBoard's HParams tab
MOST_LOGGED = 64  # settings whose curves go to TensorBoard
LOGGED_EPISODES = 100  # points of each of those curves
MOST_DRAWN = 8  # curves in a panel
TAGS = {"steps": "steps/mean", "return": "return/mean", windows.RATE: curves.REWARD, "correct": "correct/mean"}


def levels_of(config: Config) -> dict[str, list[Any]]:
    """Return each swept key's value in each setting. A maze is known by its place in its list."""
    found = {}
    for key, sweep in config.sweeps().items():
        names = {maze: f"maze {place}" for place, maze in enumerate(sweep.values) if "\n" in str(maze)}
        values = (value_of(sweep, setting) for setting in range(config.settings()))
        found[key] = [names.get(value, value) for value in values]
    return found


def labels_of(config: Config, most: int) -> dict[int, str]:
    """Return the labels of some settings, spread evenly over the sweep."""
    levels = {key.removeprefix("model."): own for key, own in levels_of(config).items()}
    chosen = np.unique(np.linspace(0, config.settings() - 1, most).round().astype(int)).tolist()
    return {
        setting: f"{setting}: " + ", ".join(f"{key}={sweeps.text_of(own[setting])}" for key, own in levels.items())
        for setting in chosen
    }


def _with_count(title: str, drawn: int, settings: int) -> str:
    return f"{title}: {drawn} of the {settings:,} settings" if drawn < settings else title


def draw_by_setting(
    title: str, results: Mapping[str, TrialResults], configs: Mapping[str, Config], agents: int
) -> Figure:
    """Draw the results by trial, with a curve for each setting of a model that is swept."""
    if not any(own.settings for own in results.values()):
        return draw_trials(title, results, dict.fromkeys(results, agents))
    shown: dict[str, TrialResults] = {}
    sizes: dict[str, int] = {}
    for model, own in results.items():
        if not own.settings:
            shown[model] = own
            sizes[model] = agents
            continue
        for setting, label in labels_of(configs[model], max(MOST_DRAWN // len(results), 2)).items():
            name = f"{model} {label}" if len(results) > 1 else label
            shown[name] = own.of_setting(setting)
            sizes[name] = agents // own.settings
    every = sum(own.settings or 1 for own in results.values())
    return draw_trials(_with_count(title, len(shown), every), shown, sizes, looks_in_order(shown))


def write_sweep(
    folder: Path, board: Board, config: Config, title: str, sums: np.ndarray, trials: TrialResults | None, clock: int
) -> None:
    """``sums`` are those of ``metrics.windows``."""
    count = sums.shape[1]
    agents = config.run.agents // count
    levels = levels_of(config)
    metrics = windows.metrics(sums, agents, clock)
    columns = [name for name in metrics if "correct" not in name or not np.isnan(metrics[name]).all()]
    cells = [["" if np.isnan(value) else f"{value:.7g}" for value in metrics[name].tolist()] for name in columns]
    rows = zip(range(count), *levels.values(), [agents] * count, *cells, strict=True)
    write_csv(folder, "sweep.csv", ("setting", *levels, "agents", *columns), rows)
    board.add_image("results/sweep", pixels_saved(sweeps.draw_metrics(levels, metrics), folder, "sweep"), clock)

    steps = np.minimum(curves.EDGES[: len(sums)], clock)
    drawn = {label: _means(sums[:, setting], agents) for setting, label in labels_of(config, MOST_DRAWN).items()}
    save(sweeps.draw_learning(_with_count(title, len(drawn), count), steps, drawn), folder, "learning")

    def scalars(setting: int) -> Iterator[tuple[dict[str, float], int]]:
        if count > MOST_LOGGED:
            return
        means = {TAGS[name]: own for name, own in _means(sums[:, setting], agents).items()}
        for window, step in enumerate(steps.tolist()):
            yield windows.known(means, window), step
        if trials and trials.settings:
            yield from trial_scalars(trials.of_setting(setting), agents, LOGGED_EPISODES)

    def session(setting: int) -> Session:
        chosen = {key: own[setting] for key, own in levels.items()}
        return Session(chosen, windows.known(metrics, setting), scalars(setting))

    if count <= MOST_SESSIONS:
        board.add_sessions(map(session, range(count)), clock)


def _means(sums: np.ndarray, agents: int) -> dict[str, np.ndarray]:
    """Return one setting's curves. A window with fewer episodes than half of the agents shows only the quick ones."""
    few = 2 * sums[:, windows.COLUMNS.index("episodes")] < agents
    return {
        name: own if name == windows.RATE else np.where(few, np.nan, own) for name, own in windows.means(sums).items()
    }
