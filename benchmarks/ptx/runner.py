"""Advancing a population on the host through the launch code of a GPU, with the PTX machine for its driver."""

import copy
import functools
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import numpy as np
import torch

from torchsr.benchmarks.ptx.machine import Machine, Region
from torchsr.core.env import Env
from torchsr.core.kernels.arguments import DeviceArray
from torchsr.core.roles import Agent, Periodic
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.cuda import driver
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.cuda.runner import BatchLaunch, CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import Episodes

ARCHITECTURE = "sm_90"


@functools.lru_cache(maxsize=16)
def machine_for(ptx: bytes) -> Machine:
    return Machine(ptx)


def regions_of(value: Any) -> Iterator[Region]:
    """Yield the memory of each array among a kernel's arguments."""
    if isinstance(value, DeviceArray):
        yield value.address, value.address + value.dtype.itemsize * math.prod(value.shape)
    elif isinstance(value, torch.Tensor):
        yield value.data_ptr(), value.data_ptr() + value.nbytes
    elif isinstance(value, tuple):
        for part in value:
            yield from regions_of(part)


class MachineRunner(CudaRunner):
    """``CudaRunner`` for Modules on the CPU. Further arguments are passed on to it."""

    def __init__(self, env: Env, agent: Agent, *arguments: Any, order: str = "random", seed: int = 0) -> None:
        self.order = order
        self.seeds = itertools.count(seed)
        self.instructions: dict[Machine, np.ndarray] = {}
        """For each kernel, those of each [block, thread] over all launches so far."""
        self.visits: dict[Machine, np.ndarray] = {}
        """For each kernel, ``Machine.busiest`` summed over all launches so far, as ``Machine.profile`` takes it."""
        self.memory: tuple[Any, ...] = ()
        with self._as_driver(), mock.patch.object(Program, "code", Program.ptx):
            super().__init__(env, agent, *arguments)

    def _as_driver(self) -> AbstractContextManager[Any]:
        return mock.patch.multiple(
            driver,
            architecture=lambda device: ARCHITECTURE,
            load=lambda ptx, device: machine_for(ptx),
            resident_blocks=lambda grid, device: grid.blocks,
            launch=self._launch,
        )

    def _launch(self, machine: Machine, words: list[int], grid: driver.Grid, device: torch.device) -> None:
        counts = machine.launch(words, *grid, regions_of(self.memory), self.order, next(self.seeds))
        self.instructions[machine] = self.instructions.get(machine, 0) + counts
        self.visits[machine] = self.visits.get(machine, 0) + machine.busiest

    def _stretch(self, now: int, until: int) -> Episodes:
        self.memory = (self.launch.shared, self.launch.room)
        with self._as_driver():
            return super()._stretch(now, until)

    def consolidate(self, due: list[Periodic], now: int) -> None:
        def new_room(batch: BatchLaunch, agents: int, new_room: Any = BatchLaunch.new_room) -> torch.Tensor:
            self.memory = (batch.shared, new_room(batch, agents))
            return self.memory[1]

        with self._as_driver(), mock.patch.object(BatchLaunch, "new_room", new_room):
            super().consolidate(due, now)


def differences(one: tuple[Env, Agent], other: tuple[Env, Agent]) -> dict[str, float]:
    """Return, for each tensor whose bits differ, the largest difference as a share of its largest number."""
    found = {}
    others = state_of(*other)
    for name, tensor in state_of(*one).items():
        if tensor.numpy().tobytes() != others[name].numpy().tobytes():
            gap = (tensor.double() - others[name].double()).abs().masked_fill(tensor == others[name], 0)
            scale = others[name].double().nan_to_num(0, 0, 0).abs().max().clamp(min=1e-30)
            found[name] = float(gap.max() / scale)
    return found


def beside_cpu(
    env: Env, agent: Agent, steps: int, *arguments: Any, order: str = "random", seed: int = 0
) -> tuple[MachineRunner, dict[str, float]]:
    """Advance copies of a population on the machine and by the CPU's kernel. Return the runner, and what differs."""
    now = int(env.schedule.time.max())
    ours = copy.deepcopy((env, agent))
    theirs = copy.deepcopy((env, agent))
    runner = MachineRunner(*ours, *arguments, order=order, seed=seed)
    episodes = runner.advance(now, now + steps)
    with ThreadPoolExecutor(1) as pool:
        expected = FusedRunner(*theirs, pool, 1).advance(now, now + steps)
    found = differences(ours, theirs)
    if not all(map(np.array_equal, episodes, expected)):
        found["episodes"] = math.inf
    return runner, found
