"""The fused backend on a GPU, in place on the Modules' own tensors."""

import functools
import math
from dataclasses import replace
from types import ModuleType

import torch
from jaxtyping import Bool
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.kernels.arguments import DeviceArray, device_array, pack
from torchsr.core.kernels.entry import Batch, Shared, build_batch_entry, build_entry
from torchsr.core.kernels.team import Team
from torchsr.core.kernels.views import views
from torchsr.core.roles import Agent, Periodic
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda import driver
from torchsr.trainers.train.backends.cuda.chip import Chip, scratch_candidates, table_candidates
from torchsr.trainers.train.backends.cuda.compiler import Program
from torchsr.trainers.train.backends.cuda.driver import Grid
from torchsr.trainers.train.backends.cuda.scratch import as_row, placed
from torchsr.trainers.train.backends.fused import Source, versioned
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner

RECORDS = 1 << 21  # over all agents, four times the episodes that a block aims at
FEWEST_RECORDS, MOST_RECORDS = 16, 4096  # of one
LAUNCH_CYCLES = 400_000_000  # about a quarter of a second; the watchdog of a card with a display allows two


def working_bytes(env: Env, agent: Agent) -> int:
    """Return what an agent of a large population needs on the card beside its own tensors."""
    batches = (len(as_row(rules.new_scratch(part))) for part, rules in restated_parts(agent).items())
    scratch = len(as_row(Source.of(env, agent).new_scratch(agent))) + max(batches, default=0)
    return scratch + 3 * FEWEST_RECORDS * RECORD.itemsize  # gathering the records copies and indexes them


class BatchLaunch:
    """The arguments of a part's periodic work. Its scratch is large, so it is held only for a launch."""

    def __init__(self, part: Periodic, rules: ModuleType, env: Env, team: int) -> None:
        time = env.schedule.time
        self.scratch = rules.new_scratch(part)
        self.blank = as_row(self.scratch).to(time.device)
        self.chosen = torch.zeros_like(time, dtype=torch.bool)
        self.shared = Batch(views(part, rules.Arrays, device_array), device_array(self.chosen), 0, len(self.blank))
        self.grid = Grid.of(len(time), team, Chip(team, []).used)
        entry_for = functools.partial(build_batch_entry, rules)
        self.program = Program(versioned(rules), entry_for, self.shared, placed(self.scratch, self.blank), Team(team))

    def new_room(self, agents: int) -> Tensor:
        return self.blank.repeat(agents, 1)

    def words(self, first: int, room: Tensor) -> list[int]:
        return pack((self.shared._replace(first=first), placed(self.scratch, room)))


class Launch:
    """The memory and the arguments of a population's launches, with so many threads an agent."""

    def __init__(self, env: Env, agent: Agent, team: int = 1) -> None:
        source = Source.of(env, agent)
        agents = len(env.schedule.time)
        device = env.schedule.time.device
        self.modules = env, agent  # whose memory the arguments point to
        tables = views(env, source.laws.Arrays, device_array), views(agent, source.rules.Arrays, device_array)

        scratch = source.new_scratch(agent)
        self.blank = as_row(scratch).to(device)
        self.room = self.blank.new_empty(agents, len(self.blank))
        self.scratch = placed(scratch, self.room)

        candidates = table_candidates(tables, state_of(env, agent).values(), agents)
        self.chip = Chip(team, candidates + scratch_candidates(self.scratch, len(self.blank)))
        self.grid = Grid.of(agents, team, self.chip.used)

        length = min(max(RECORDS // agents, FEWEST_RECORDS), MOST_RECORDS)
        self.counts = torch.zeros(agents, dtype=torch.int32, device=device)
        self.unfinished = torch.zeros_like(self.counts)
        self.records = self.counts.new_empty(agents, length, RECORD.itemsize // self.counts.itemsize)
        self.shared = Shared(
            *tables,
            width=source.sizes.width,
            until=0,
            most_cycles=0,
            counts=device_array(self.counts),
            records=DeviceArray(self.records.data_ptr(), RECORD, (agents, length)),
            unfinished=device_array(self.unfinished),
            moves=device_array(torch.tensor(self.chip.moves, dtype=torch.int64).reshape(-1, 4).to(device)),
            scratch_bytes=len(self.blank),
        )

        compiled_for = Team(
            team,
            row_width=source.sizes.width if team > 1 else 0,
            tables_on_chip=self.chip.places(self.shared),
            scratch_on_chip=self.chip.places(self.scratch),
        )
        source = source._replace(sizes=replace(source.sizes, width=0))  # so that one translation serves every maze
        entry_for = functools.partial(build_entry, *source[:3])
        self.program = Program(source.name(), entry_for, self.shared, self.scratch, compiled_for)
        self.batches = {part: BatchLaunch(part, rules, env, team) for part, rules in restated_parts(agent).items()}

    def programs(self) -> list[Program]:
        return [self.program, *(batch.program for batch in self.batches.values())]

    def words(self, until: int, most_cycles: int) -> list[int]:
        return pack(self.chip.relocated((self.shared._replace(until=until, most_cycles=most_cycles), self.scratch)))

    def take_records(self) -> tuple[Tensor, Tensor]:
        """Return the records written so far and their agents, on the card, and make room for more."""
        written = torch.arange(self.records.shape[1], device=self.counts.device) < self.counts[:, None]
        owners, places = written.nonzero(as_tuple=True)
        self.counts.zero_()
        return self.records[owners, places], owners


class CudaRunner(Runner):
    """Takes every agent through a whole stretch of steps, in launches that each end before a watchdog would."""

    backend = "fused"
    longest_block = 1 << 20

    def __init__(self, env: Env, agent: Agent, team: int = 1) -> None:
        super().__init__(env, agent)
        self.team = team
        self.launch = Launch(env, agent, team)
        self.device = self.time.device
        architecture = driver.architecture(self.device)
        self.entry, *others = (driver.load(each.code(architecture), self.device) for each in self.launch.programs())
        self.batch_entries = dict(zip(self.launch.batches, others, strict=True))
        self.wave = driver.resident_blocks(self.launch.grid, self.device)
        self.most_cycles = LAUNCH_CYCLES // math.ceil(self.launch.grid.blocks / self.wave)

    def _stretch(self, now: int, until: int) -> Episodes:
        launch = self.launch
        launch.room.copy_(launch.blank)  # scratch must not outlive a consolidation
        words = launch.words(until, self.most_cycles)
        parts = []
        while True:
            driver.launch(self.entry, words, launch.grid, self.device)
            if not launch.unfinished.any():
                break
            if launch.counts.max() == launch.records.shape[1]:
                parts.append(launch.take_records())
        parts.append(launch.take_records())
        records, owners = map(torch.cat, zip(*parts, strict=True))
        if len(parts) > 1:
            records = records[owners.argsort(stable=True)]
        records = records.to("cpu", non_blocking=True)  # so into pinned memory, which is several times as quick
        counts = owners.bincount(minlength=len(launch.counts)).int().cpu()  # and this waits for both copies
        return Episodes(counts.numpy(), records.numpy().reshape(-1).view(RECORD))

    def consolidate(self, part: Periodic, agents: Bool[Tensor, " agent"]) -> None:
        if part in self.batch_entries:
            self.launch.batches[part].chosen.copy_(agents)
            self._run_batch(part)
        else:
            part.consolidate(agents)

    def _run_batch(self, part: Periodic) -> None:
        """A batch cannot stop early, so each launch takes only as many agents as the card holds at once."""
        batch = self.launch.batches[part]
        agents = len(self.time)
        at_once = self.wave * batch.grid.threads // self.team
        for first in range(0, agents, at_once):
            count = min(at_once, agents - first)
            room = batch.new_room(count)  # torch lends it again only to what comes later on this stream
            grid = Grid.of(count, self.team, batch.grid.shared_bytes)
            driver.launch(self.batch_entries[part], batch.words(first, room), grid, self.device)
