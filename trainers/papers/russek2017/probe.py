"""The paper's test: does the value map lead from S to the right reward by a shortest path?"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchsr.analysis.routes import takes_shortest_route
from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.envs.mazes.maze import Maze
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.russek2017.design import Task
from torchsr.trainers.train.stepping import simulate


class Probe(NamedTuple):
    """A population at the end of a task."""

    task: Task
    maze: Maze
    values: Float[Tensor, "agent state"]

    def passes(self, values: Float[Tensor, "*any state"]) -> Bool[Tensor, "*any"]:
        maze = self.maze
        goal = maze.cells.tolist().index(self.task.goal[0] * maze.shape[1] + self.task.goal[1])
        return takes_shortest_route(values, maze.ahead[maze.layout_rows()], int(maze.starts[0, 0]), goal)

    def median(self) -> Float[Tensor, " state"]:
        return self.values.quantile(0.5, dim=0)

    def verdict(self) -> bool:
        return bool(self.passes(self.median()))

    def share(self) -> float:
        """Return the share of single agents that pass."""
        return float(self.passes(self.values).double().mean())


def probe_of(task: Task, env: Env, agent: Agent) -> Probe:
    """A model without values has a flat map."""
    assert isinstance(env, Maze)
    values = agent.values()
    return Probe(task, env, torch.zeros(len(env.place), len(env.cells)) if values is None else values)


def run_task(task: Task, config: Config) -> Probe:
    chunks = [probe_of(task, env, agent) for env, agent, _ in simulate(config)]
    return chunks[0]._replace(values=torch.cat([chunk.values for chunk in chunks]))
