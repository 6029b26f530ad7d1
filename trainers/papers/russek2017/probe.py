"""The paper's test: does the value map lead from S to the right reward by a shortest path?"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsr.analysis.routes import leads_by_shortest_route, takes_shortest_route
from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.envs.mazes.maze import Maze
from torchsr.tabular.base import PairAgent
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.russek2017.design import Task
from torchsr.trainers.train.stepping import simulate

RESAMPLES = 100


class Probe(NamedTuple):
    """A population at the end of a task."""

    task: Task
    maze: Maze
    values: Float[Tensor, "agent item"]
    """Of states, or of state-action pairs if the task is judged by those."""

    def passes(self, values: Float[Tensor, "*any item"]) -> Bool[Tensor, "*any"]:
        maze, ahead = self.maze, self.maze.ahead[self.maze.layout_rows()].cpu()
        goal = maze.cells.tolist().index(self.task.goal[0] * maze.shape[1] + self.task.goal[1])
        if not self.task.by_pairs:
            return takes_shortest_route(values, ahead, int(maze.starts[0, 0]), goal)
        q = values.unflatten(-1, ahead.shape)
        return leads_by_shortest_route(q == q.amax(-1, keepdim=True), ahead, int(maze.starts[0, 0]), goal)

    def median(self) -> Float[Tensor, " item"]:
        return self.values.quantile(0.5, dim=0)

    def verdict(self) -> bool:
        return bool(self.passes(self.median()))

    def resampled_verdicts(self) -> Bool[Tensor, " resample"]:
        """Return the verdicts of a bootstrap over the runs. Equally many runs are resampled alike."""
        values, runs = self.values.numpy().T, len(self.values)
        picks = np.random.default_rng(0).integers(runs, size=(RESAMPLES, runs))
        medians = np.stack([np.sort(values.take(own, 1))[:, [(runs - 1) // 2, runs // 2]].mean(1) for own in picks])
        return self.passes(torch.from_numpy(medians))

    def share(self) -> float:
        """Return the share of single agents that pass."""
        return float(self.passes(self.values).double().mean())


def probe_of(task: Task, env: Env, agent: Agent) -> Probe:
    """A model without values has a flat map."""
    assert isinstance(env, Maze)
    if task.by_pairs:
        assert isinstance(agent, PairAgent)
        return Probe(task, env, agent.pair_values().flatten(1).to("cpu", copy=True))
    values = agent.values()
    return Probe(
        task, env, torch.zeros(len(env.place), len(env.cells)) if values is None else values.to("cpu", copy=True)
    )


def joined(chunks: list[Probe]) -> Probe:
    return chunks[0]._replace(values=torch.cat([chunk.values for chunk in chunks]))


def run_task(task: Task, config: Config) -> Probe:
    return joined([probe_of(task, env, agent) for env, agent, _ in simulate(config)])
