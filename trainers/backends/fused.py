"""The fused backend: a numba loop that runs one agent for many steps while its state is in cache."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from importlib import import_module
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchsr.core.env import Env
from torchsr.core.kernels.rules import scratch_size
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.roles import Agent
from torchsr.trainers.backends.runner import RECORD, Episodes

RECORDS_PER_CALL = 1 << 15
TASKS_PER_THREAD = 16  # agents differ in cost, and threads in speed; small tasks let them finish together


def views(module: nn.Module, kind: Any) -> Any:
    """Return the named tuple ``kind``, filled with numpy views of the Module's own tensors."""

    def view(value: object, field: Any) -> object:
        if isinstance(value, nn.Module):
            return views(value, field)
        return value.numpy() if isinstance(value, Tensor) else value

    return kind(*(view(getattr(module, name), field) for name, field in kind.__annotations__.items()))


@functools.cache
def _loop(world: str, rules: str, sizes: Sizes) -> Callable[..., tuple[int, int]]:
    loop: Callable[..., tuple[int, int]] = import_module(world).build_loop(import_module(rules), sizes)
    return loop


class FusedRunner:
    """Hands slices of the population to threads. The loop releases the GIL, and agents share nothing."""

    backend = "fused"
    longest_block = 1 << 20

    def __init__(self, env: Env, agent: Agent, pool: Executor, threads: int) -> None:
        assert env.kernel and agent.kernel
        sizes = Sizes(
            env.spaces.actions, getattr(env, "outcomes", 1), getattr(agent, "width", 0), getattr(agent, "slots", 0)
        )
        self.loop = _loop(env.kernel, agent.kernel, sizes)
        self.arrays = views(env, import_module(env.kernel).Arrays), views(agent, import_module(agent.kernel).Arrays)
        self.scratch_size = scratch_size(sizes, env.spaces.states)
        self.agents, self.pool = len(env.schedule.time), pool
        self.edges = np.linspace(0, self.agents, min(self.agents, threads * TASKS_PER_THREAD) + 1).astype(int).tolist()

    def advance(self, now: int, until: int) -> Episodes:
        counts = np.zeros(self.agents, dtype=np.int32)

        def run(first: int, last: int) -> list[np.ndarray]:
            scratch, parts = np.zeros(self.scratch_size, dtype=np.float32), []
            while first < last:
                records = np.empty(RECORDS_PER_CALL, dtype=RECORD)
                first, written = self.loop(*self.arrays, first, last, until, scratch, counts, records)
                parts.append(records[:written].view(np.uint8).copy())  # numpy copies bytes much faster than fields
            return parts

        parts = [part for some in self.pool.map(run, self.edges, self.edges[1:]) for part in some]
        return Episodes(counts, np.concatenate(parts).view(RECORD))
