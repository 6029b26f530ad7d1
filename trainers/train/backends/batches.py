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
from torchsr.core.roles import Periodic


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

    def __init__(self, part: Periodic, pool: Executor, threads: int) -> None:
        assert part.batch_kernel
        rules, self.pool = import_module(part.batch_kernel), pool
        self.job = functools.partial(_each_agent(rules), views(part, rules.Arrays))
        self.rooms = [rules.new_scratch(part) for _ in range(threads)]

    def run(self, agents: np.ndarray) -> None:
        list(self.pool.map(self.job, np.array_split(agents, len(self.rooms)), self.rooms))
