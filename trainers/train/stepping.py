"""Stepping one chunk of agents, block by block, on any backend."""

import bisect
import functools
import gc
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import torch

from torchsr.core.env import Env
from torchsr.core.roles import Agent, Periodic, periodic_parts
from torchsr.core.schedule import CHOOSE, DONE, NEVER, REST
from torchsr.core.threads import torch_threads
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import notify
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda.runner import CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.pieces import PiecewiseRunner
from torchsr.trainers.train.backends.runner import Episodes, Runner
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.plan import Plan, make_plan

# Results do not depend on where blocks end. Their length only bounds the wait for Ctrl-C and the episodes in memory.
BLOCK_SECONDS = 1.0
BLOCK_EPISODES = 1 << 19
SHORTEST_REHEARSAL, LONGEST_REHEARSAL = 20, 120


@contextmanager
def workers(plan: Plan) -> Iterator[Executor]:
    """Give the plan's notices. Yield its threads, with torch held to as many and its GPU made the current one."""
    for notice in plan.notices:
        notify(notice)
    with (
        torch_threads(1 if plan.fused_on_cpu else plan.threads),
        ThreadPoolExecutor(plan.threads) as pool,
        torch.cuda.device(plan.device if plan.device.type == "cuda" else -1),
    ):
        yield pool


def make_runner(env: Env, agent: Agent, plan: Plan, pool: Executor) -> Runner:
    """Move the Modules to the plan's device, and return what steps them there."""
    if plan.backend != "fused":
        gc.collect()  # the last chunk's compiled code may hold its tensors in a cycle
        return SteppedRunner(env.to(plan.device), agent.to(plan.device), plan.backend, notify)
    if plan.fused_on_cpu:
        return FusedRunner(env, agent, pool, plan.threads)
    return CudaRunner(env.to(plan.device), agent.to(plan.device), plan.team or 1)


def chunk_runner(config: Config, first: int, env: Env, agent: Agent, plan: Plan, pool: Executor) -> Runner:
    """Like ``make_runner``, for a chunk that may be too large for the card."""
    if not plan.piece:
        return make_runner(env, agent, plan, pool)

    def build(offset: int, size: int) -> tuple[Env, Agent]:
        return config.build(first + offset, size, None)

    on_card = functools.partial(make_runner, plan=plan, pool=pool)
    return PiecewiseRunner(env, agent.cpu(), plan.device, plan.piece, build, on_card)


def name_host_work(env: Env, agent: Agent, plan: Plan) -> None:
    """On a GPU, say what the host does all the same."""
    if plan.device.type == "cuda":
        parts: list[Agent | Periodic] = [agent, *periodic_parts(agent)]
        parts = [part for part in parts if plan.backend != "fused" or part not in restated_parts(agent)]
        work = [job for part in parts for job in part.host_work(plan.device, plan.threads)]
        if work := ["the world's steps, which are Python"] * env.steps_on_host + work:
            notify(f"This work stays on the host: {'; '.join(work)}.")


def clock(env: Env) -> int:
    """Return the steps lived by the agent that has lived longest."""
    return int(env.schedule.time.max())


def protocol_over(env: Env) -> bool:
    return bool((env.schedule.mode() == DONE).all())


def blocks(
    runner: Runner,
    env: Env,
    steps: int | None,
    seconds: float = BLOCK_SECONDS,
    fine: bool = False,
    stops: Sequence[int] = (),
) -> Iterator[Episodes]:
    """Advance to ``steps`` or to the protocol's end. The first block is one step, and includes any compiling.

    ``fine`` keeps blocks short enough to draw a curve through. A block also ends at each of ``stops``, which rise.
    """
    now, length = clock(env), 1
    for part in runner.periodic:
        if steps is None or steps // part.period > now // part.period:
            runner.compile_for(part)
    while now < (steps or sys.maxsize) and not protocol_over(env):
        coming = bisect.bisect_right(stops, now)
        until = min(now + length, steps or sys.maxsize, *stops[coming : coming + 1])
        began = time.perf_counter()
        episodes = runner.advance(now, until)
        runner.check()
        growth = min(seconds / (time.perf_counter() - began), BLOCK_EPISODES / max(int(episodes.counts.sum()), 1), 8)
        length = min(int((until - now) * growth), runner.longest_block, max(until // 16, 25) if fine else sys.maxsize)
        now, length = until, max(length, runner.shortest_block)
        yield episodes


def simulate(config: Config) -> Iterator[tuple[Env, Agent, list[Episodes]]]:
    """Run a config without a run folder. Yield each chunk when it has finished, with all its episodes."""
    plan = make_plan(config)
    with workers(plan) as pool:
        for first, size in plan.chunks():
            env, agent = config.build(first, size)
            episodes = list(blocks(chunk_runner(config, first, env, agent, plan, pool), env, config.run.steps))
            yield env.cpu(), agent.cpu(), episodes


def held_copy(config: Config, env: Env, agent: Agent, agents: int, wake: bool = False) -> tuple[Env, Agent]:
    """Return the first agents in their worlds, on the CPU, each held in the last phase in which it moved.

    ``wake`` lets an agent move in a phase of rest, and so holds it in the very last that it has reached.
    """
    copies, state = config.build(0, agents, None), state_of(env, agent)
    for name, tensor in state_of(*copies).items():
        tensor.copy_(state[name][:agents])
    schedule = copies[0].schedule
    if wake:
        schedule.modes.masked_fill_(schedule.modes == REST, CHOOSE)
    last_moving = torch.where(schedule.modes < REST, torch.arange(len(schedule.modes)), -1).cummax(0).values
    schedule.phase.copy_(torch.where(last_moving[schedule.phase] < 0, schedule.phase, last_moving[schedule.phase]))
    schedule.limits[..., :2] = NEVER
    schedule.criteria.zero_()
    schedule.has_tests = False
    return copies


def rehearsal(config: Config, plan: Plan, env: Env, agent: Agent) -> Iterator[tuple[Agent, bool]]:
    """Let a copy of the first agent go on for a while. Yield it after each step, and whether an episode ended."""
    (env, copy), now = held_copy(config, env, agent, 1), int(env.schedule.time[0])
    backend = "fused" if plan.fused_on_cpu else "torch"  # nothing more to compile
    with ThreadPoolExecutor(1) as pool:
        runner = make_runner(env, copy, replace(plan, device=torch.device("cpu"), backend=backend, threads=1), pool)
        for step in range(now, now + min(max(now // 4, SHORTEST_REHEARSAL), LONGEST_REHEARSAL)):
            yield copy, len(runner.advance(step, step + 1).records) > 0
