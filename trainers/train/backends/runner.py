"""What every backend offers the training loop."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch

from torchsr.core.env import Env
from torchsr.core.roles import Agent, Periodic, periodic_parts

RECORD = np.dtype([("end", "<i8"), ("steps", "<i4"), ("total_reward", "<f4"), ("phase", "<i4"), ("verdict", "<i4")])
"""A finished episode; ``end`` is the agent's clock after its last step. ``verdict`` is 0 if it was not judged."""
EPISODE = np.dtype([("agent", "i8"), ("episode", "i8"), ("phase", "i8"), ("steps", "i8"), ("return", "f8")])
"""The same as users get it, with the columns of ``episodes.csv``."""


class Episodes(NamedTuple):
    """The episodes finished during a block of steps."""

    counts: np.ndarray
    """How many each agent finished."""
    records: np.ndarray
    """Of type ``RECORD``, in order of agent, then time."""


def joined(parts: list[Episodes]) -> Episodes:
    """Return the episodes of consecutive blocks as those of one."""
    if len(parts) == 1:
        return parts[0]
    owners = np.concatenate([np.repeat(np.arange(len(part.counts)), part.counts) for part in parts])
    records = np.concatenate([part.records for part in parts])[np.argsort(owners, kind="stable")]
    return Episodes(np.bincount(owners, minlength=len(parts[0].counts)).astype(np.int32), records)


class Runner(ABC):
    """Steps one chunk of agents in their worlds, and stops for the work of their ``Periodic`` parts."""

    backend: str
    """The backend that is really running."""
    longest_block: int
    """The most steps that one stretch may take."""
    shortest_block = 1
    """The fewest that are worth taking."""

    def __init__(self, env: Env, agent: Agent) -> None:
        self.time = env.schedule.time
        self.periodic = periodic_parts(agent)

    @torch.no_grad()
    def advance(self, now: int, until: int) -> Episodes:
        """Take the steps from ``now`` to ``until``. The first call compiles."""
        parts = []
        while now < until:
            due = (now + part.period - now % part.period for part in self.periodic)
            stop = min(until, now + self.longest_block, *due)
            parts.append(self._stretch(now, stop))
            self.consolidate([part for part in self.periodic if stop % part.period == 0], stop)
            now = stop
        return joined(parts)

    @abstractmethod
    def _stretch(self, now: int, until: int) -> Episodes:
        """Take steps with nothing between them."""

    def compile_for(self, part: Periodic) -> None:
        """Compile now what its work would compile in a later block, which is timed."""
        part.compile_kernels()

    def consolidate(self, due: list[Periodic], now: int) -> None:
        for part in due:
            part.consolidate(self.time == now)  # the clock of an agent stops at its protocol's end
