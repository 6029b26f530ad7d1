"""What every backend offers the training loop."""

from typing import NamedTuple, Protocol

import numpy as np

RECORD = np.dtype([("end", "<i8"), ("steps", "<i4"), ("total_reward", "<f4"), ("phase", "<i4")])
"""A finished episode; ``end`` is the agent's clock after its last step."""


class Episodes(NamedTuple):
    """The episodes finished during a block of steps."""

    counts: np.ndarray
    """How many each agent finished."""
    records: np.ndarray
    """Of type ``RECORD``, in order of agent, then time."""


class Runner(Protocol):
    """Steps one chunk of agents in their worlds."""

    backend: str
    """The backend that is really running."""
    longest_block: int
    """The most steps that one ``advance`` may take."""

    def advance(self, now: int, until: int) -> Episodes:
        """Take the steps from ``now`` to ``until``. The first call compiles."""
