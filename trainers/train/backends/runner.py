"""What every backend offers the training loop."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.kernels.jit import kernel
from torchsr.core.labels import refuse_shared_labels
from torchsr.core.periodic import steps_until_work, work_due
from torchsr.core.roles import Agent, Periodic, periodic_parts

RECORD = np.dtype([("end", "<i8"), ("steps", "<i4"), ("total_reward", "<f4"), ("phase", "<i4"), ("verdict", "<i4")])
"""A finished episode; ``end`` is the agent's clock after its last step. ``verdict`` is 0 if it was not judged."""
EPISODE = np.dtype([("agent", "i8"), ("episode", "i8"), ("phase", "i8"), ("steps", "i8"), ("return", "f8")])
"""The same as users get it, with the columns of ``episodes.csv``."""
_WORDS = RECORD.itemsize // 8


class Episodes:
    """The episodes finished during a block of steps. It unpacks as ``counts, records``."""

    counts: np.ndarray
    """How many each agent finished."""

    def __init__(self, counts: np.ndarray, records: np.ndarray) -> None:
        self.counts = counts
        self._records = records

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.counts, self.records))

    @property
    def records(self) -> np.ndarray:
        """Of type ``RECORD``, in order of agent, then time."""
        self.join()
        return self._records

    def join(self) -> None:
        """Do now whatever ``joined`` has put off. After this, several threads may read the records."""


@kernel
def _interleave(counts: np.ndarray, words: np.ndarray, cursors: np.ndarray, joined_words: np.ndarray) -> None:
    """Copy each agent's records to its cursor, and move the cursor on."""
    read = 0
    for agent in range(len(counts)):
        length = counts[agent] * _WORDS
        source = words[read : read + length]
        target = joined_words[cursors[agent] : cursors[agent] + length]
        for word in range(length):
            target[word] = source[word]
        cursors[agent] += length
        read += length


class _Joined(Episodes):
    def __init__(self, parts: list[Episodes]) -> None:
        super().__init__(np.array([part.counts for part in parts]).sum(0, np.int32), np.zeros(0, RECORD))
        self._parts = parts

    def join(self) -> None:
        if not self._parts:
            return
        records = np.empty(self.counts.sum(), RECORD)
        cursors = (self.counts.cumsum(dtype=np.int64) - self.counts) * _WORDS
        for part in self._parts:
            words = np.ascontiguousarray(part.records).view(np.int64)
            _interleave(part.counts, words, cursors, records.view(np.int64))
        self._records = records
        self._parts = []


def joined(parts: list[Episodes]) -> Episodes:
    """Return the episodes of consecutive blocks as those of one.

    The records are put in order by whoever first reads them, so that a runner need not wait for it.
    """
    return parts[0] if len(parts) == 1 else _Joined(parts)


class Runner(ABC):
    """Steps one chunk of agents in their worlds, and stops for the work of their ``Periodic`` parts."""

    backend: str
    """The backend that is really running."""
    longest_block: int
    """The most steps that one stretch may take."""
    shortest_block = 1
    """The fewest that are worth taking."""

    def __init__(self, env: Env, agent: Agent) -> None:
        self.schedule = env.schedule
        self.check = functools.partial(refuse_shared_labels, env, agent)
        """Raises ``UserError`` if the steps so far have made the results unsound."""
        self.time = env.schedule.time
        self.periodic = periodic_parts(agent)

    @torch.no_grad()
    def advance(self, now: int, until: int) -> Episodes:
        """Take the steps from ``now`` to ``until``. The first call compiles.

        The episodes are read while the next call runs, so their memory must not be used again.
        """
        parts = []
        while now < until:
            free = steps_until_work(self.periodic, self.schedule, now) or self.longest_block
            stop = min(until, now + min(free, self.longest_block))
            parts.append(self._stretch(now, stop))
            for part, agents in work_due(self.periodic, self.schedule, stop):
                self.consolidate(part, agents)
            now = stop
        return joined(parts)

    @abstractmethod
    def _stretch(self, now: int, until: int) -> Episodes:
        """Take steps with nothing between them."""

    def compile_for(self, part: Periodic) -> None:
        """Compile now what its work would compile in a later block, which is timed."""
        part.compile_kernels()

    def consolidate(self, part: Periodic, agents: Bool[Tensor, " agent"]) -> None:
        part.consolidate(agents)
