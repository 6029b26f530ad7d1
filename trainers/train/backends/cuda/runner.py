"""The fused backend on a GPU, in place on the Modules' own tensors."""

from typing import Any

import numpy as np
import torch

from torchsr.core.env import Env
from torchsr.core.kernels.arguments import DeviceArray, device_array, pack
from torchsr.core.kernels.entry import Shared
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent
from torchsr.trainers.train.backends.cuda import driver
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.fused import Source
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner, joined

RECORDS = 1 << 21  # over all agents, four times the episodes that a block aims at
FEWEST_RECORDS, MOST_RECORDS = 16, 4096  # of one
SECTOR = 32  # the bytes that a GPU fetches at once


def _in_one_row(scratch: Any, row: bytearray, address: int, places: dict[int, int]) -> Any:
    """Append a thread's arrays to a row of bytes, and return them as they will lie when that is at an address."""
    if isinstance(scratch, tuple):
        parts: Any = (_in_one_row(part, row, address, places) for part in scratch)
        return type(scratch)(*parts)
    if not isinstance(scratch, np.ndarray):
        return scratch
    if scratch.ctypes.data not in places:  # or else it is another view of an earlier one
        places[scratch.ctypes.data] = len(row)
        row += scratch.tobytes() + bytes(-scratch.nbytes % SECTOR)
    return DeviceArray(address + places[scratch.ctypes.data], scratch.dtype, scratch.shape)


def working_bytes(env: Env, agent: Agent) -> int:
    """Return what an agent of a large population needs on the card beside its own tensors."""
    _in_one_row(Source.of(env, agent).new_scratch(agent), row := bytearray(), 0, {})
    return len(row) + 3 * FEWEST_RECORDS * RECORD.itemsize  # gathering the records copies and indexes them


class Launch:
    """The memory and the arguments of a population's launches."""

    def __init__(self, env: Env, agent: Agent) -> None:
        source, agents, device = Source.of(env, agent), len(env.schedule.time), env.schedule.time.device
        scratch, length = source.new_scratch(agent), min(max(RECORDS // agents, FEWEST_RECORDS), MOST_RECORDS)
        _in_one_row(scratch, row := bytearray(), 0, {})
        self.blank = torch.frombuffer(row, dtype=torch.uint8).to(device)
        self.room = self.blank.new_empty(agents, len(row))
        self.scratch = _in_one_row(scratch, bytearray(), self.room.data_ptr(), {})
        self.counts = torch.zeros(agents, dtype=torch.int32, device=device)
        self.records = self.counts.new_empty(agents, length, RECORD.itemsize // self.counts.itemsize)
        self.modules = env, agent  # whose memory the arguments point to
        self.shared = Shared(
            views(env, source.laws.Arrays, device_array),
            views(agent, source.rules.Arrays, device_array),
            source.sizes.width,
            0,
            device_array(self.counts),
            DeviceArray(self.records.data_ptr(), RECORD, (agents, length)),
            len(row),
        )
        self.program = Program(source, self.shared, self.scratch)

    def words(self, until: int) -> list[int]:
        return pack((self.shared._replace(until=until), self.scratch))

    def episodes(self) -> Episodes:
        """Wait for the launch, and fetch the records that it wrote."""
        written = torch.arange(self.records.shape[1], device=self.counts.device) < self.counts[:, None]
        return Episodes(self.counts.cpu().numpy(), self.records[written].cpu().numpy().reshape(-1).view(RECORD))


class CudaRunner(Runner):
    """One launch takes every agent through a whole stretch of steps."""

    backend = "fused"
    longest_block = 1 << 20

    def __init__(self, env: Env, agent: Agent) -> None:
        super().__init__(env, agent)
        self.launch, self.device = Launch(env, agent), self.time.device
        self.entry = driver.load(self.launch.program.code(driver.architecture(self.device)), self.device)
        self.block = driver.block_size(len(self.time), self.device)

    def _stretch(self, now: int, until: int) -> Episodes:
        launch, parts = self.launch, list[Episodes]()
        launch.room.copy_(launch.blank)  # scratch must not outlive a consolidation
        while not parts or parts[-1].counts.max() == launch.records.shape[1]:
            driver.launch(self.entry, launch.words(until), len(launch.counts), self.block, self.device)
            parts.append(launch.episodes())
        return joined(parts)
