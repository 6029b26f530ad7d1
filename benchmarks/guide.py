"""Which model for what: every model, with its default settings, on tasks that need different abilities."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchsr.analysis.statistics import Interval, interval
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.tasks import TASKS, Task, expected_return
from torchsr.core.errors import UserError
from torchsr.core.population import Population
from torchsr.envs.finite.tabled import TabledEnv
from torchsr.trainers import figures
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, composed, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.figures.report import Page
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.backends.runner import joined
from torchsr.trainers.train.stepping import simulate

MODELS = [name for name in registry.MODELS if name not in ("flat-active-inference", "successor")]  # those are aliases
FEWEST_AGENTS, MOST_AGENTS, MARGIN = 16, 1024, 0.1
SUMMARY = "A score of 0 is a random agent's return, and 1 is an oracle's. Every model has its default settings."


class Score(NamedTuple):
    interval: Interval
    agents: int


Scores = dict[str, dict[str, Score | str]]
"""By model and task: the score, or why the model cannot run there."""


def _config(machine: Machine, task: Task, model: str, agents: int, seed: int) -> Config:
    run = {"agents": agents, "seed": seed, "device": machine.device, "backend": machine.backend}
    return resolve(
        gather([run | {"threads": machine.threads, "model": model, "env": task.env, "protocol": task.protocol}])
    )


def _returns(config: Config, task: Task) -> np.ndarray:
    """Return each agent's mean return in the scored phases."""
    returns = []
    for _, _, blocks in simulate(config):
        counts, records = joined(blocks)
        scored = records["total_reward"][np.isin(records["phase"], task.scored)]
        returns.append(scored.reshape(len(counts), -1).mean(1))
    return np.concatenate(returns)


def floor_and_ceiling(machine: Machine, task: Task) -> tuple[float, float]:
    """Return what a random agent and an oracle earn. A world without tables has its floor measured."""
    config = _config(machine, task, "random", MOST_AGENTS, seed=MOST_AGENTS)
    if task.ceiling is not None:
        return float(_returns(config, task).mean()), task.ceiling
    env = config.build_env(Population(1))
    assert isinstance(env, TabledEnv)
    floor, ceiling = (np.mean([expected_return(env, phase, best) for phase in task.scored]) for best in (False, True))
    return float(floor), float(ceiling)


def score(machine: Machine, task: Task, model: str, floor: float, ceiling: float) -> Score | str:
    """Train more agents, with new seeds, until the 95% interval is narrow enough."""
    try:
        config = _config(machine, task, model, FEWEST_AGENTS, seed=0)
    except UserError as refusal:
        return str(refusal)
    scores = np.zeros(0)
    while True:
        scores = np.append(scores, (_returns(config, task) - floor) / (ceiling - floor))
        found = interval(scores)
        if not found.margin > MARGIN or len(scores) >= MOST_AGENTS:
            return Score(found, len(scores))
        missing = math.ceil(len(scores) * ((found.margin / MARGIN) ** 2 - 1))
        more = min(max(missing, FEWEST_AGENTS // 2), len(scores), MOST_AGENTS - len(scores))
        config = _config(machine, task, model, more, config.run.seed + 1)


def draw_guide(scores: Scores, folder: Path) -> Path:
    tasks = list(next(iter(scores.values())))
    table = np.array(
        [
            [math.nan if isinstance(cell, str) else cell.interval.mean for cell in own.values()]
            for own in scores.values()
        ]
    )
    drawing, axes = figures.new_figure(1, 1, 2.2 + 0.95 * len(tasks), 0.9 + 0.32 * len(scores))
    panel = axes[0, 0]
    image = panel.imshow(table, cmap="RdBu", vmin=-1.2, vmax=1.2, aspect="auto")
    for (row, column), mean in np.ndenumerate(table):
        text = "–" if math.isnan(mean) else f"{mean:z.2f}"
        panel.text(column, row, text, ha="center", va="center", color="white" if abs(mean) > 0.7 else "black")
    panel.set_xticks(range(len(tasks)), [task.replace(" ", "\n") for task in tasks])
    panel.set_yticks(range(len(scores)), list(scores))
    panel.xaxis.tick_top()
    drawing.colorbar(image, ticks=[0, 1], shrink=0.6).set_ticklabels(["random", "oracle"])
    return figures.save(drawing, folder, "guide")


def write_guide(scores: Scores, folder: Path) -> None:
    """Write ``guide.csv``, the picture and ``report.html``."""
    cells = [(model, task, cell) for model, own in scores.items() for task, cell in own.items()]
    rows = [(model, task, *cell.interval, cell.agents) for model, task, cell in cells if isinstance(cell, Score)]
    write_csv(folder, "guide.csv", ("model", "task", "score", "margin", "agents"), rows)
    page = Page("Which model for what", SUMMARY)
    page.add_picture(draw_guide(scores, folder), "Each model's mean score.")
    page.add_table(
        "The scores, with their 95% intervals and the number of agents.",
        ["model", *next(iter(scores.values()))],
        (
            [model, *("–" if isinstance(cell, str) else f"{cell.interval} ({cell.agents})" for cell in own.values())]
            for model, own in scores.items()
        ),
    )
    if refused := [(model, task, cell) for model, task, cell in cells if isinstance(cell, str)]:
        page.add_table("What could not run.", ("model", "task", "reason"), refused)
    page.write(folder / "report.html")


def guide(machine: Machine) -> Iterator[Figure]:
    """Each model's score on each task, from a random agent's (0) to an oracle's (1), and its 95% interval."""
    models = list(dict.fromkeys([*machine.added_models, *(machine.models or MODELS)]))
    for model in models:
        composed(model, {})  # a misspelt name must not wait for the others' runs
    bounds = {name: floor_and_ceiling(machine, task) for name, task in TASKS.items()}
    scores: Scores = {}
    for model in models:
        print(f"{model} ({len(scores) + 1} of {len(models)})", flush=True)
        scores[model] = {name: score(machine, task, model, *bounds[name]) for name, task in TASKS.items()}
        if machine.folder:
            write_guide(scores, machine.folder)
        for name, cell in scores[model].items():
            if isinstance(cell, Score):
                yield Figure(f"{model}: {name}", cell.interval.mean, f"± {cell.interval.margin:.2f}")
