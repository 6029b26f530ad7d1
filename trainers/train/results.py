"""What a finished training run shows: its curves, tables, figures and report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.trainers.config.resolve import Config, brief, flatten
from torchsr.trainers.figures import pixels_saved, runs, save
from torchsr.trainers.figures.maps import Maps
from torchsr.trainers.figures.report import Page
from torchsr.trainers.figures.trials import CAPTION, MOST_POINTS, trial_scalars
from torchsr.trainers.metrics import trial_tables
from torchsr.trainers.metrics.curves import Point
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.folder import FILM
from torchsr.trainers.store.run import Run
from torchsr.trainers.train import sweep

CAPTIONS = {
    "by_episode": CAPTION,
    "learning": "Each agent's episodes are averaged in windows of steps. A window is drawn only if at least half of "
    "the agents ended an episode in it, since the others would be the slow ones. Reward counts when it is paid.",
    "film": "A copy of the first agent goes on after the run's end. torchsr watch makes a longer film.",
    "values": "The value of each state at the end. In a maze, an arrow points to a cell's best neighbour.",
    "sr_fields": "Columns of the successor matrix: how strongly each place predicts the state in the title.",
    "sweep": "Each setting of the sweep. The numbers are in sweep.csv.",
}


def title_of(config: Config) -> str:
    return f"{config.model_name} in {Path(config.env_name).name}"


def show_results(
    folder: Path,
    board: Board,
    config: Config,
    curve: Sequence[Point],
    windows: np.ndarray,
    trials: TrialResults | None,
    maps: Maps | None,
) -> None:
    """``windows`` are the sums of ``metrics.windows``, for each setting."""
    title = title_of(config)
    clock = curve[-1].step
    agents = config.run.agents
    model = config.model_name
    if windows.shape[1] > 1:
        sweep.write_sweep(folder, board, config, title, windows, trials, clock)
    else:
        save(runs.draw_learning(title, model, curve, trials, agents), folder, "learning")
    if trials:
        trial_tables.write_tables(folder, {model: trials})
        if not trials.settings:
            for scalars, step in trial_scalars(trials, agents, MOST_POINTS // 2):
                board.add_scalars(scalars, step)
        figure = sweep.draw_by_setting(title, {model: trials}, {model: config}, agents)
        board.add_image("by_episode/curves", pixels_saved(figure, folder, "by_episode"), clock)
    if maps:
        runs.save_maps(folder, title, maps)
    if (folder / FILM).exists():
        board.add_film(folder / FILM, clock)


def write_report(folder: Path, config: Config, results: dict[str, Any], trials: TrialResults | None) -> None:
    summary = (
        f"{results['agents']:,} agents, {results['steps']:,} steps each, on seed {results['seed']}. "
        f"The {results['backend']} backend made {results['agent_steps_per_second']:,.0f} agent-steps per second."
    )
    page = Page(title_of(config), summary)
    page.add_metrics({name: value for name, value in results["metrics"].items() if not name.startswith("phase_")})
    if trials and trial_tables.has_phases(config.phases):
        page.add_table(*trial_tables.phase_table({config.model_name: trials}))
    page.add_figures(folder, CAPTIONS)
    page.add_table("Settings", ("key", "value"), [(key, brief(value)) for key, value in flatten(config.table())])
    page.write(folder / "report.html")


def print_phases(run: Run) -> None:
    if run._trials and trial_tables.has_phases(run._trials.protocol):
        trial_tables.print_phases({run.results["model"]: run._trials})
