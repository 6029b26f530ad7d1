"""One pairing's kernels: with each team on the PTX machine, beside the CPU's."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from torchsr.benchmarks.ptx import cases
from torchsr.benchmarks.ptx.machine import Fault
from torchsr.benchmarks.ptx.runner import MachineRunner, Result, differences
from torchsr.core.env import Env
from torchsr.core.kernels.team import TEAMS
from torchsr.core.roles import Agent
from torchsr.core.threads import torch_threads
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda.build import Pairing
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import Episodes, Runner

Modules = tuple[Env, Agent]

ROUNDING = 1e-4  # of a tensor's largest number
STEP = "step"


class Outcome(NamedTuple):
    """What one team made of one kernel."""

    kernel: str
    """``STEP``, or the class of the part whose batch it is."""
    team: int
    instructions: float
    """Of an agent's busiest thread, for each of the agent's steps."""
    difference: float
    """From the CPU, as in ``differences``."""
    problem: str | None


def _busiest(runner: MachineRunner, kernel: str) -> float:
    """Return the most instructions that a thread of an agent's team executed. For steps, it is the agents' mean."""
    if kernel != STEP:
        return float(max(counts.max() for counts in runner.instructions.values()))
    by_agent = runner.instructions[runner.entry].reshape(-1, runner.team)[: len(runner.time)]
    return float(by_agent.max(1).mean())


def _with_each_team(
    kernel: str, start: Modules, work: Callable[[Runner, Agent], Episodes | None], steps: int, tolerance: float
) -> Iterator[Outcome]:
    """Do the same work from the same state, on the CPU and with each team. It stands for so many steps."""
    on_cpu = copy.deepcopy(start)
    with ThreadPoolExecutor(1) as pool:
        expected = Result(*on_cpu, work(FusedRunner(*on_cpu, pool, 1), on_cpu[1]))
    alone = None
    for team in TEAMS:
        modules = copy.deepcopy(start)
        runner = MachineRunner(*modules, team, order="random", seed=team)
        try:
            result = Result(*modules, work(runner, modules[1]))
        except Fault as fault:
            yield Outcome(kernel, team, np.nan, np.nan, str(fault))
            continue
        if team == 1:
            alone = result
        gaps = differences(result, expected)
        beyond = [name for name, gap in gaps.items() if not gap < tolerance]
        problem = None
        if alone and (parted := differences(result, alone)):
            problem = f"it differs from one thread in {', '.join(parted)}"
        elif beyond:
            problem = f"it differs from the CPU in {', '.join(beyond)}"
        elif not differences(Result(*modules), Result(*start)):
            problem = "it changed nothing, so nothing was checked"
        instructions = _busiest(runner, kernel) / steps
        yield Outcome(kernel, team, instructions, max(gaps.values(), default=0), problem)


def _batch(start: Modules, number: int, tolerance: float) -> Iterator[Outcome]:
    """Go on to where a part's batch is next due, and check that batch alone, of the last agent."""
    env, agent = copy.deepcopy(start)
    part = list(restated_parts(agent))[number]
    now = int(env.schedule.time.max())
    due = now + part.period - now % part.period
    with ThreadPoolExecutor(1) as pool:
        runner = FusedRunner(env, agent, pool, 1)
        runner.advance(now, due - 1)
        runner.periodic = [other for other in runner.periodic if other is not part]
        runner.advance(due - 1, due)
    env.schedule.time[:-1] -= 1  # the others must be left alone, as are agents whose protocol has ended

    def work(runner: Runner, agent: Agent) -> None:
        runner.consolidate(list(restated_parts(agent))[number], runner.time == due)

    yield from _with_each_team(type(part).__name__, (env, agent), work, part.period, tolerance)


def compare(pairing: Pairing) -> list[Outcome]:
    agents, trained, steps = cases.effort_of(pairing)
    tolerance = 0 if cases.rounds_as_the_cpu(pairing) else ROUNDING
    with torch.no_grad(), torch_threads(1), ThreadPoolExecutor(1) as pool:
        start = cases.config_of(pairing).build(0, agents)
        if trained:
            FusedRunner(*start, pool, 1).advance(0, trained)

        def work(runner: Runner, agent: Agent) -> Episodes:
            return runner.advance(trained, trained + steps)

        outcomes = list(_with_each_team(STEP, start, work, steps, tolerance))
        for number in range(len(restated_parts(start[1]))):
            outcomes += _batch(start, number, tolerance)
    return outcomes
