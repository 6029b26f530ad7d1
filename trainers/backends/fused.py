"""The fused backend: a numba loop that runs one agent for many steps while its state is in cache."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from importlib import import_module

import numpy as np

from torchsr.core.env import Env
from torchsr.core.kernels.rules import new_scratch
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent, Periodic
from torchsr.core.threads import torch_threads
from torchsr.envs.kernels.loop import build_loop
from torchsr.trainers.backends.runner import RECORD, Episodes, Runner

RECORDS_PER_CALL = 1 << 15
TASKS_PER_THREAD = 16  # agents differ in cost, and threads in speed; small tasks let them finish together


@functools.cache
def _loop(world: str, rules: str, sizes: Sizes) -> Callable[..., tuple[int, int]]:
    loop: Callable[..., tuple[int, int]] = build_loop(import_module(world), import_module(rules), sizes)
    return loop


class FusedRunner(Runner):
    """Hands slices of the population to threads. The loop releases the GIL, and agents share nothing."""

    backend = "fused"
    longest_block = 1 << 20

    def __init__(self, env: Env, agent: Agent, pool: Executor, threads: int) -> None:
        super().__init__(env, agent)
        assert env.kernel and agent.kernel
        sizes = Sizes(
            env.spaces.actions, getattr(env, "outcomes", 1), getattr(agent, "width", 0), getattr(agent, "slots", 0)
        )
        self.loop = _loop(env.kernel, agent.kernel, sizes)
        self.arrays = views(env, import_module(env.kernel).Arrays), views(agent, import_module(agent.kernel).Arrays)
        own = getattr(import_module(agent.kernel), "new_scratch", None)
        self.new_scratch = functools.partial(own, agent) if own else functools.partial(new_scratch, sizes, env.spaces)
        self.agents, self.pool, self.threads = len(env.schedule.time), pool, threads
        self.edges = np.linspace(0, self.agents, min(self.agents, threads * TASKS_PER_THREAD) + 1).astype(int).tolist()

    def _stretch(self, now: int, until: int) -> Episodes:
        counts = np.zeros(self.agents, dtype=np.int32)

        def run(first: int, last: int) -> list[np.ndarray]:
            scratch, parts = self.new_scratch(), []
            while first < last:
                records = np.empty(RECORDS_PER_CALL, dtype=RECORD)
                first, written = self.loop(*self.arrays, first, last, until, scratch, counts, records)
                parts.append(records[:written].view(np.uint8).copy())  # numpy copies bytes much faster than fields
            return parts

        parts = [part for some in self.pool.map(run, self.edges, self.edges[1:]) for part in some]
        return Episodes(counts, np.concatenate(parts).view(RECORD))

    def _consolidate(self, due: list[Periodic], now: int) -> None:
        if due:
            with torch_threads(self.threads):
                super()._consolidate(due, now)
