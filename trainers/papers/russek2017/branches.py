"""Running a task under a grid of settings, which branch off after the exploration that they have in common.

Exploration is most of a task. Its actions are random and nothing pays, so all values stay zero. It therefore depends
on no setting but the rate at which the successor matrix, or the policy behind it, is learned.
"""

import itertools
from collections.abc import Iterator, Mapping

import torch

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.papers.russek2017.design import Learner, Task, config_of
from torchsr.trainers.papers.russek2017.probe import Probe, joined, probe_of
from torchsr.trainers.papers.study import Options
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.plan import make_plan
from torchsr.trainers.train.stepping import blocks, chunk_runner, workers

EXPLORED_WITH = ("sr_rate", "policy_rate")
Setting = dict[str, float]


def _settings(grid: Mapping[str, list[float]]) -> list[Setting]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def run_grid(
    options: Options, learners: Mapping[str, Learner], task: Task, grid: Mapping[str, list[float]], runs: int
) -> Iterator[tuple[str, tuple[float, ...], Probe]]:
    """Yield the runs of each learner and setting. The learners must be one model, and differ only in their rests."""
    early = {key: values for key, values in grid.items() if key in EXPLORED_WITH}
    late = _settings({key: values for key, values in grid.items() if key not in early})
    for shared in _settings(early):
        configs = {name: config_of(options, learner, task, runs, shared) for name, learner in learners.items()}
        for (name, number), probe in _branches(configs, task, late).items():
            yield name, tuple((shared | late[number])[key] for key in grid), probe


def _branches(configs: Mapping[str, Config], task: Task, late: list[Setting]) -> dict[tuple[str, int], Probe]:
    plan, found = make_plan(next(iter(configs.values()))), dict[tuple[str, int], list[Probe]]()
    with workers(plan) as pool:
        for first, size in plan.chunks():
            explored: dict[str, torch.Tensor] = {}
            for name, config in configs.items():
                env, agent = config.build(first, size)
                runner = chunk_runner(config, first, env, agent, plan, pool)
                state = state_of(env, agent)
                if not explored:
                    list(blocks(runner, env, int(env.schedule.limits[0, 0, 0])))
                    explored = {key: tensor.clone() for key, tensor in state.items()}
                for number, setting in enumerate(late):
                    for key, tensor in state.items():
                        tensor.copy_(torch.as_tensor(setting.get(key.rpartition(".")[2], explored[key])))
                    list(blocks(runner, env, None))
                    found.setdefault((name, number), []).append(probe_of(task, env, agent))
    return {key: joined(chunks) for key, chunks in found.items()}
