"""Advancing a population on the host through the launch code of a GPU, with the PTX machine for its driver."""

import copy
import functools
import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

from torchsr.benchmarks.ptx.machine import Machine, Region
from torchsr.core.env import Env
from torchsr.core.kernels.arguments import arrays_of, device_array
from torchsr.core.roles import Agent, Periodic
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.cuda import driver
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.cuda.runner import BatchLaunch, CudaRunner
from torchsr.trainers.train.backends.fused import FusedRunner
from torchsr.trainers.train.backends.runner import RECORD, Episodes

ARCHITECTURE = "sm_90"


@functools.lru_cache(maxsize=16)
def machine_for(ptx: bytes) -> Machine:
    return Machine(ptx)


def regions_of(value: Any) -> list[Region]:
    """Return the memory of each array among a kernel's arguments."""
    return [(array.address, array.address + array.nbytes) for array in arrays_of(value)]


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
        self.memory = (self.launch.shared, device_array(self.launch.room))
        with self._as_driver():
            return super()._stretch(now, until)

    def consolidate(self, part: Periodic, agents: torch.Tensor) -> None:
        def new_room(batch: BatchLaunch, agents: int, new_room: Any = BatchLaunch.new_room) -> torch.Tensor:
            room: torch.Tensor = new_room(batch, agents)
            self.memory = (batch.shared, device_array(room))
            return room

        with self._as_driver(), mock.patch.object(BatchLaunch, "new_room", new_room):
            super().consolidate(part, agents)


class Result(NamedTuple):
    env: Env
    agent: Agent
    episodes: Episodes | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: tensor.numpy() for name, tensor in state_of(self.env, self.agent).items()}
        if self.episodes:
            arrays["episodes.counts"] = self.episodes.counts
            arrays |= {f"episodes.{name}": self.episodes.records[name] for name in RECORD.names or ()}
        return arrays


def _gap(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape or found.dtype.kind != "f":
        return math.inf
    unequal = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    gaps = np.nan_to_num(np.abs(found[unequal] - expected[unequal]), nan=math.inf, posinf=math.inf)
    largest = np.abs(expected[np.isfinite(expected)]).max(initial=np.finfo(np.float32).tiny)
    return float(gaps.max(initial=0)) / float(largest)


def differences(found: Result, expected: Result) -> dict[str, float]:
    """Return, for each array whose bits differ, the largest difference as a share of its largest number.

    Whole numbers cannot differ by rounding, so their difference is infinite.
    """
    wanted = expected.arrays()
    return {
        name: _gap(array, wanted[name])
        for name, array in found.arrays().items()
        if array.tobytes() != wanted[name].tobytes()
    }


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
    return runner, differences(Result(*ours, episodes), Result(*theirs, expected))
