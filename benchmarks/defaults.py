"""Whether each model's default settings solve a maze."""

from collections.abc import Iterator

import numpy as np
import torch

from torchsr.analysis.routes import distances_to
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.envs.mazes.maze import Maze
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.stepping import simulate

STEPS, LAST = 40_000, 4000
WORLDS = {
    "open field": {"name": "open-field"},
    "latent maze": {"name": "latent-maze", "goals_pay": "entry"},
    "random mazes": {"name": "random-maze", "per_agent": True},
}


def detours(machine: Machine, model: str, world: object, agents: int) -> np.ndarray:
    """Return each agent's steps per goal reached over its last steps, as a multiple of the shortest route."""
    run = {
        "agents": agents,
        "steps": STEPS,
        "device": machine.device,
        "backend": machine.backend,
        "threads": machine.threads,
    }
    ratios = []
    for env, _, blocks in simulate(resolve(gather([{"model": model, "env": world, **run}]))):
        assert isinstance(env, Maze)
        states, size = len(env.cells), len(env.place)
        routes = [
            distances_to(int(goals.nonzero()), ahead)[start[0]]
            for goals, ahead, start in zip(env.goals.split(states), env.ahead.split(states), env.starts, strict=True)
        ]
        late = [np.repeat(np.arange(size), block.counts)[block.records["end"] > STEPS - LAST] for block in blocks]
        reached = np.bincount(np.concatenate(late), minlength=size)
        ratios.append(LAST / np.maximum(reached, 1e-9) / torch.stack(routes)[env.layout[:, 0]].numpy())
    return np.concatenate(ratios)


def defaults(machine: Machine) -> Iterator[Figure]:
    """Agents that, in steps 36,000 to 40,000, reach the goal of a 10×10 maze within twice the shortest route."""
    for model in registry.TABULAR:
        for name, world in WORLDS.items() if model != "random" else ():
            yield Figure(
                f"{model}, {name}", 100 * float((detours(machine, model, world, 500) <= 2).mean()), "%", at_least=99
            )
