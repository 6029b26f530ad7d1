"""The fused backend on a CPU: a numba loop that runs one agent for many steps while its state is in cache."""

import functools
import inspect
import zlib
from collections.abc import Callable
from concurrent.futures import Executor
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.kernels import loop, rules
from torchsr.core.kernels.jit import kernel
from torchsr.core.kernels.loop import build_loop, completed
from torchsr.core.kernels.record import Record as RecordArrays
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.views import views
from torchsr.core.record import Record
from torchsr.core.roles import Agent, Periodic
from torchsr.core.threads import torch_threads
from torchsr.trainers.train.backends.batches import Batches, restated_parts
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner

RECORDS_PER_CALL = 1 << 15
TASKS_PER_THREAD = 16  # agents differ in cost, and threads in speed; small tasks let them finish together


class Source(NamedTuple):
    """What a fused loop is made from, for either target."""

    laws: ModuleType
    rules: ModuleType
    sizes: Sizes
    parts: tuple[str, ...] = ()
    """The kernels of the agent's interchangeable parts."""

    @classmethod
    def of(cls, env: Env, agent: Agent) -> "Source":
        assert env.kernel and agent.kernel
        sizes = Sizes(env.spaces.actions, **env.kernel_sizes(), **agent.kernel_sizes())
        parts = tuple(name for part in agent.children() if isinstance(name := getattr(part, "kernel", None), str))
        return cls(completed(env.kernel, loop.OPTIONAL), completed(agent.kernel, rules.OPTIONAL), sizes, parts)

    def name(self) -> tuple[object, ...]:
        return versioned(self.laws), versioned(self.rules), self.sizes, *self.parts

    def new_scratch(self, agent: Agent) -> Any:
        """Return one thread's room to work in."""
        return self.rules.new_scratch(agent, self.sizes)


def versioned(module: ModuleType) -> str:
    """Our own source is part of every cached kernel's name. A user's must be too, or an edit would go unnoticed."""
    if module.__name__.startswith("torchsr."):
        return module.__name__
    if not vars(module).get("__file__"):
        raise UserError(f"the kernel '{module.__name__}' must be in a file, not in a notebook: its code is cached.")
    return f"{module.__name__}:{zlib.crc32(inspect.getsource(module).encode())}"


@functools.cache
def _loop(source: Source) -> Callable[..., tuple[int, int]]:
    return kernel(build_loop(*source[:3]), source.name())


class FusedRunner(Runner):
    """Hands slices of the population to threads. The loop releases the GIL, and agents share nothing."""

    backend = "fused"
    longest_block = 1 << 20

    def __init__(self, env: Env, agent: Agent, pool: Executor, threads: int, record: Record | None = None) -> None:
        super().__init__(env, agent)
        source = Source.of(env, agent)
        self.loop, self.new_scratch = _loop(source), functools.partial(source.new_scratch, agent)
        self.arguments = views(env, source.laws.Arrays), views(agent, source.rules.Arrays), source.sizes.width
        self.record = record and views(record, RecordArrays)
        self.agents, self.pool, self.threads = len(env.schedule.time), pool, threads
        tasks = min(self.agents, threads * TASKS_PER_THREAD if threads > 1 else 1)
        self.edges = np.linspace(0, self.agents, tasks + 1).astype(int).tolist()
        self.batches = {
            part: Batches(part, rules, pool, min(threads, self.agents)) for part, rules in restated_parts(agent).items()
        }

    def compile_for(self, part: Periodic) -> None:
        super().compile_for(part)
        if part in self.batches:
            self.batches[part].run(np.arange(0))

    def _stretch(self, now: int, until: int) -> Episodes:
        counts = np.zeros(self.agents, dtype=np.int32)

        def run(first: int, last: int) -> list[np.ndarray]:
            scratch, parts = self.new_scratch(), []
            while first < last:
                records = np.empty(RECORDS_PER_CALL, dtype=RECORD)
                first, written = self.loop(*self.arguments, first, last, until, scratch, counts, records, self.record)
                parts.append(records[:written].view(np.uint8).copy())  # numpy copies bytes much faster than fields
            return parts

        parts = [part for some in self.pool.map(run, self.edges, self.edges[1:]) for part in some]
        return Episodes(counts, np.concatenate(parts).view(RECORD))

    def consolidate(self, part: Periodic, agents: Bool[Tensor, " agent"]) -> None:
        if part in self.batches:
            self.batches[part].run(np.flatnonzero(agents.numpy()))
        else:
            with torch_threads(self.threads):
                part.consolidate(agents)
