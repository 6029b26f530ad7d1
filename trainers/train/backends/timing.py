"""Timing a backend on agents of its own."""

import copy
import gc
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import torch

from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.core.schedule import CHOOSE, NEVER, REST
from torchsr.core.threads import cores, torch_threads
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.train.backends.cuda.runner import CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import Runner
from torchsr.trainers.train.backends.stepped import SteppedRunner

Module = TypeVar("Module", bound=torch.nn.Module)

SECONDS = 0.5
LONGEST_SECONDS = 4.0  # while waiting for the batches of learning, which may be most of the work
LONGEST_PERIOD = 100
MOST_EPISODES = 1 << 19  # of a block, as in a run
AGENTS_PER_CORE = 16  # a core takes them one at a time, so more would only lengthen the first step


class Candidate(NamedTuple):
    backend: str
    team: int | None = None
    """The threads of an agent, for the fused backend on a GPU."""

    def __str__(self) -> str:
        return f"{self.backend}, team of {self.team}" if self.team else self.backend


def sample(config: Config, agents: int) -> tuple[Env, Agent]:
    """Return agents that may be spoiled. What they would learn beforehand is invented."""
    env, agent = config.build(0, agents, None)
    if type(agent).prepare is not Agent.prepare:
        agent.invent_preparation(torch.Generator().manual_seed(0))
    return copy.deepcopy(env), agent  # a world may share its tables with later ones


def endless_sample(config: Config, agents: int) -> tuple[Env, Agent]:
    """Like ``sample``, held in the protocol's first phase and awake."""
    env, agent = sample(config, agents)
    env.schedule.modes.masked_fill_(env.schedule.modes == REST, CHOOSE)
    env.schedule.limits[..., :2] = NEVER
    env.schedule.criteria.zero_()
    return env, agent


def _rate(runner: Runner) -> float:
    """Return the agent-steps a second of a new runner, after it has compiled."""
    periods = [part.period for part in runner.periodic if part.period <= LONGEST_PERIOD]
    for part in runner.periodic:
        runner.compile_for(part)
    runner.advance(0, 1)
    steps = 0
    length = 1
    seconds = 0.0
    began = time.perf_counter()
    while seconds < (LONGEST_SECONDS if steps < max(periods, default=0) else SECONDS):
        episodes = runner.advance(1 + steps, 1 + steps + length)
        seconds = time.perf_counter() - began
        steps += length
        if episodes.counts.sum() < MOST_EPISODES // 2:
            length *= 2
    return len(runner.time) * steps / seconds


def _ignore(notice: str) -> None:
    """If a backend steps down a level, the run that takes it says so."""


def _copy_on(device: torch.device, module: Module) -> Module:
    """The buffers go straight to the card, without a second copy on the host."""
    moved = {id(buffer): buffer.to(device) for buffer in module.buffers()}
    return copy.deepcopy(module, moved).to(device)


def on_card(env: Env, agent: Agent, device: torch.device, candidate: Candidate) -> float:
    """Return a candidate's agent-steps a second on copies of an ``endless_sample``, and free the card again."""

    def new_runner() -> Runner:
        copies = _copy_on(device, env), _copy_on(device, agent)
        if candidate.team:
            return CudaRunner(*copies, candidate.team)
        return SteppedRunner(*copies, candidate.backend, _ignore)

    try:
        with torch.cuda.device(device):
            return _rate(new_runner())
    finally:
        gc.collect()  # compiled code holds its tensors in a cycle
        torch.cuda.empty_cache()


def on_cores(config: Config, agents: int, backend: str) -> float:
    """Return a backend's agent-steps a second on all of this machine's cores."""
    if backend != "fused":
        with torch_threads(cores()):
            return _rate(SteppedRunner(*endless_sample(config, agents), backend, _ignore))
    env, agent = endless_sample(config, min(agents, AGENTS_PER_CORE * cores()))
    with torch_threads(1), ThreadPoolExecutor(cores()) as pool:
        return _rate(FusedRunner(env, agent, pool, cores()))
