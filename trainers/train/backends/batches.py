"""The fused backend's periodic work on a CPU, for the parts that name a ``batch_kernel``."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent, Periodic, periodic_parts


def restated_parts(agent: Agent) -> dict[Periodic, ModuleType]:
    """Return the parts whose very class names a ``batch_kernel``, with that module."""
    names = {part: vars(type(part)).get("batch_kernel") for part in periodic_parts(agent)}
    return {part: import_module(name) for part, name in names.items() if name}


@functools.cache
def _each_agent(rules: ModuleType) -> Callable[..., None]:
    def consolidate(arrays: Any, agents: np.ndarray, room: Any) -> None:
        flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
        for k in agents:
            rules.consolidate(arrays, k, room)
        swap_flush_mode(flush_mode)

    return kernel(consolidate, rules.__name__)


class Batches:
    """Shares the agents among threads. Each agent's result is the same bit for bit, whoever is beside it."""

    def __init__(self, part: Periodic, rules: ModuleType, pool: Executor, threads: int) -> None:
        self.part, self.rules, self.pool, self.threads = part, rules, pool, threads
        self.job = functools.partial(_each_agent(rules), views(part, rules.Arrays))

    @functools.cached_property
    def rooms(self) -> list[Any]:
        return [self.rules.new_scratch(self.part) for _ in range(self.threads)]

    def run(self, agents: np.ndarray) -> None:
        list(self.pool.map(self.job, np.array_split(agents, self.threads), self.rooms))
