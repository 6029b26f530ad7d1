"""The fused backend on a GPU, in place on the Modules' own tensors."""

import functools
from dataclasses import replace
from types import ModuleType

import torch
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.kernels.arguments import DeviceArray, device_array, pack
from torchsr.core.kernels.entry import Batch, Shared, build_batch_entry, build_entry
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent, Periodic
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda import driver
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.cuda.scratch import as_row, placed
from torchsr.trainers.train.backends.fused import Source, versioned
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner, joined

RECORDS = 1 << 21  # over all agents, four times the episodes that a block aims at
FEWEST_RECORDS, MOST_RECORDS = 16, 4096  # of one


def working_bytes(env: Env, agent: Agent) -> int:
    """Return what an agent of a large population needs on the card beside its own tensors."""
    batches = (len(as_row(rules.new_scratch(part))) for part, rules in restated_parts(agent).items())
    scratch = len(as_row(Source.of(env, agent).new_scratch(agent))) + max(batches, default=0)
    return scratch + 3 * FEWEST_RECORDS * RECORD.itemsize  # gathering the records copies and indexes them


class BatchLaunch:
    """The arguments of a part's periodic work. Its scratch is large, so it is held only for a launch."""

    def __init__(self, part: Periodic, rules: ModuleType, env: Env) -> None:
        self.scratch, self.agents = rules.new_scratch(part), len(env.schedule.time)
        self.blank = as_row(self.scratch).to(env.schedule.time.device)
        self.shared = Batch(
            views(part, rules.Arrays, device_array), device_array(env.schedule.time), 0, len(self.blank)
        )
        entry_for = functools.partial(build_batch_entry, rules)
        self.program = Program(versioned(rules), entry_for, self.shared, placed(self.scratch, self.blank))

    def new_room(self) -> Tensor:
        return self.blank.repeat(self.agents, 1)

    def words(self, now: int, room: Tensor) -> list[int]:
        return pack((self.shared._replace(now=now), placed(self.scratch, room)))


class Launch:
    """The memory and the arguments of a population's launches."""

    def __init__(self, env: Env, agent: Agent) -> None:
        source, agents, device = Source.of(env, agent), len(env.schedule.time), env.schedule.time.device
        scratch, length = source.new_scratch(agent), min(max(RECORDS // agents, FEWEST_RECORDS), MOST_RECORDS)
        self.blank = as_row(scratch).to(device)
        self.room = self.blank.new_empty(agents, len(self.blank))
        self.scratch = placed(scratch, self.room)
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
            len(self.blank),
        )
        source = source._replace(sizes=replace(source.sizes, width=0))  # which each launch gives
        self.program = Program(source.name(), functools.partial(build_entry, *source[:3]), self.shared, self.scratch)
        self.batches = {part: BatchLaunch(part, rules, env) for part, rules in restated_parts(agent).items()}

    def programs(self) -> list[Program]:
        return [self.program, *(batch.program for batch in self.batches.values())]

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
        architecture = driver.architecture(self.device)
        self.entry, *others = (driver.load(each.code(architecture), self.device) for each in self.launch.programs())
        self.batch_entries = dict(zip(self.launch.batches, others, strict=True))
        self.block = driver.block_size(len(self.time), self.device)

    def _stretch(self, now: int, until: int) -> Episodes:
        launch, parts = self.launch, list[Episodes]()
        launch.room.copy_(launch.blank)  # scratch must not outlive a consolidation
        while not parts or parts[-1].counts.max() == launch.records.shape[1]:
            driver.launch(self.entry, launch.words(until), len(launch.counts), self.block, self.device)
            parts.append(launch.episodes())
        return joined(parts)

    def consolidate(self, due: list[Periodic], now: int) -> None:
        for part in due:
            if batch := self.launch.batches.get(part):
                room = batch.new_room()  # torch lends it again only to what comes later on this stream
                driver.launch(self.batch_entries[part], batch.words(now, room), batch.agents, self.block, self.device)
            else:
                super().consolidate([part], now)
