"""Which model for what: every model on six tasks, with the same tuning budget."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchsr.analysis.statistics import interval
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.tasks import TASKS, Task, expected_return
from torchsr.core.population import Population
from torchsr.core.sweep import value_of
from torchsr.envs.finite.tabled import TabledEnv
from torchsr.trainers import figures
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends.runner import joined
from torchsr.trainers.train.stepping import simulate

TUNING_AGENTS, AGENTS = 4, 16  # for each of four settings on seed 0, and for the best of them on seed 1
_GREED, _SHARPNESS = {"epsilon": [0.02, 0.1]}, {"inverse_temperature": [30.0, 300.0]}
GRIDS: dict[str, dict[str, list[Any]]] = {
    "random": {},
    "q-learning": _GREED | {"rate": [0.1, 0.5]},
    "dyna-q": _GREED | {"rate": [0.05, 0.3]},
    "lookahead": _GREED | {"rate": [0.1, 0.5]},
    "value-iteration": _GREED | {"initial_value": [0.0, 1.0]},
    "sr-td": _GREED | {"weight_rate": [0.1, 0.5]},
    "sr-mb": _GREED | {"weight_rate": [0.1, 0.5]},
    "sr-dyna": _GREED | {"sr_rate": [0.05, 0.3]},
    "context-sr": _GREED | {"sr_rate": [0.1, 0.3]},
    "dhtm": _SHARPNESS | {"linear_rate": [0.1, 1.0]},
    "cscg": _SHARPNESS | {"linear_rate": [0.1, 1.0]},
    "lstm": _SHARPNESS | {"rate": [0.002, 0.01]},
    "rwkv": _SHARPNESS | {"rate": [0.0005, 0.003]},
}
# Their defaults are sized for Pinball. These worlds have at most 15 observations, and a goal some steps away.
_NETWORK = {"hidden_variables": 8, "mlp_units": 32, "depth": 4}
SIZES = {"dhtm": {"segments": 2000, "depth": 4}, "cscg": {"clones": 4, "batch": 200, "iterations": 50, "depth": 4}}
SIZES |= {"lstm": _NETWORK | {"embedding": 16}, "rwkv": _NETWORK}


def _config(machine: Machine, task: Task, model: str, settings: dict[str, Any], agents: int, seed: int) -> Config:
    backend = "torch" if machine.backend == "auto" else machine.backend  # too few steps to repay compiling
    run = {"agents": agents, "seed": seed, "device": machine.device, "backend": backend, "threads": machine.threads}
    return resolve(gather([run | task._asdict() | {"model": {"name": model, **SIZES.get(model, {}), **settings}}]))


def _scores(config: Config) -> np.ndarray:
    """Return each agent's mean return in the scored phases, from the random floor (0) to the oracle's ceiling (1)."""
    env = config.build_env(Population(1))
    assert isinstance(env, TabledEnv)
    phases, returns = [number for number, phase in enumerate(config.protocol) if phase.name == "scored"], []
    floor, ceiling = (np.mean([expected_return(env, phase, best) for phase in phases]) for best in (False, True))
    for _, _, blocks in simulate(config):
        counts, records = joined(blocks)
        returns.append(records["total_reward"][np.isin(records["phase"], phases)].reshape(len(counts), -1).mean(1))
    return np.asarray((np.concatenate(returns) - floor) / (ceiling - floor))


def tuned_scores(machine: Machine, task: Task, model: str) -> np.ndarray:
    best = {}
    if grid := GRIDS[model]:
        trial = _config(machine, task, model, grid, 4 * TUNING_AGENTS, seed=0)
        winner = int(_scores(trial).reshape(-1, 4).mean(0).argmax())
        best = {key: value_of(getattr(trial.model, key), winner) for key in grid}
    return _scores(_config(machine, task, model, best, AGENTS, seed=1))


def draw_guide(scores: dict[str, dict[str, float]], folder: Path) -> None:
    drawing, axes = figures.new_figure(1, 1, 7.6, 0.9 + 0.32 * len(scores))
    table, panel = np.array([[own[task] for task in TASKS] for own in scores.values()]), axes[0, 0]
    image = panel.imshow(table, cmap="RdBu", vmin=-1.2, vmax=1.2, aspect="auto")
    for (row, column), score in np.ndenumerate(table):
        panel.text(
            column, row, f"{score:.2f}", ha="center", va="center", color="white" if abs(score) > 0.7 else "black"
        )
    panel.set_xticks(range(len(TASKS)), [task.replace(" ", "\n") for task in TASKS])
    panel.set_yticks(range(len(scores)), list(scores))
    panel.xaxis.tick_top()
    drawing.colorbar(image, ticks=[0, 1], shrink=0.6).set_ticklabels(["random", "oracle"])
    figures.save(drawing, folder, "guide")


def guide(machine: Machine) -> Iterator[Figure]:
    """Each model's score on six tasks, from a random agent's (0) to an oracle's (1), and its 95% interval."""
    scores: dict[str, dict[str, float]] = {}
    for model in GRIDS:
        for name, task in TASKS.items():
            found = interval(tuned_scores(machine, task, model))
            scores.setdefault(model, {})[name] = found.mean
            yield Figure(f"{model}: {name}", found.mean, f"± {found.margin:.2f}")
    if machine.folder:
        draw_guide(scores, machine.folder)
