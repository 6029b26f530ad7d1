"""Stepping a few agents, and looking at what they hold."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchsr.core.env import Env, interact
from torchsr.core.roles import Agent, Transition
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.cuda.runner import CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import Runner
from torchsr.trainers.train.backends.stepped import SteppedRunner

History = list[list[tuple[int, int, float, int]]]
"""Each agent's episodes, as (end, steps, return, phase)."""


def advance(env: Env, agent: Agent, steps: int, backend: str = "torch") -> History:
    notices: list[str] = []
    with ThreadPoolExecutor(1) as pool:
        runner: Runner
        if backend != "fused":
            runner = SteppedRunner(env, agent, backend, notices.append)
        else:
            runner = CudaRunner(env, agent) if env.schedule.time.is_cuda else FusedRunner(env, agent, pool, 1)
        now = int(env.schedule.time.max())
        counts, records = runner.advance(now, now + steps)
    assert not notices, notices
    return [own.tolist() for own in np.split(records, counts.cumsum()[:-1])]


def trained(
    config: Config, steps: int, backend: str = "torch", size: int = 4, first: int = 0
) -> tuple[Env, Agent, History]:
    env, agent = config.build(first, size)
    return env, agent, advance(env, agent, steps, backend)


@torch.no_grad()
def transitions(env: Env, agent: Agent, steps: int) -> Iterator[Transition]:
    """Yield each step's transition, once the agent has learned from it."""
    for _ in range(steps):
        yield interact(env, agent)[0]


def snapshot(env: Env, agent: Agent, rows: slice = slice(None)) -> dict[str, Tensor]:
    return {name: tensor[rows].cpu().clone() for name, tensor in state_of(env, agent).items()}


def assert_same(one: Any, other: Any, tolerance: float = 1e-4) -> None:
    torch.testing.assert_close(one, other, rtol=tolerance, atol=tolerance)


class GpuRules(TorchDispatchMode):
    """Rejects what the meta device lets through but a CUDA graph does not."""

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = operator.__name__.partition(".")[0]
        assert name not in ("_linalg_check_errors", "lift_fresh"), f"{name} waits for, or copies from, the host"
        if name.startswith("index_put"):
            assert all(index is None or index.dtype != torch.bool for index in args[1]), "assignment through a mask"
        result = operator(*args, **kwargs or {})
        for tensor in tree_leaves((args, kwargs, result)):
            if isinstance(tensor, Tensor):
                assert tensor.is_meta or tensor.dim() == 0, f"{name} touches a tensor on the CPU"
        return result
