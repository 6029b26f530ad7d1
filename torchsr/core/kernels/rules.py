"""What a model's kernel module offers to a world's loop.

- ``Arrays``: a named tuple whose fields are the Module's buffers, by name; a submodule is a nested named tuple.
- ``act(arrays, k, seen, sizes, scratch) -> action``. It is called before every move, so ``learn`` may reuse what it
  left in ``scratch``, a float32 array of ``scratch_size(sizes)`` numbers that belongs to the thread.
- ``learn(arrays, k, seen, move, sizes, scratch)``, where ``Transition.online``.
- ``replay(arrays, k, time, sizes, scratch)`` after it, where ``Transition.offline``.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.sizes import Sizes


class Seen(NamedTuple):
    """One agent's ``Observation``."""

    state: int
    time: int
    available: int
    """A bit per action."""
    ahead: np.ndarray


class Move(NamedTuple):
    """The rest of one agent's ``Transition``."""

    action: int
    reward: np.float32
    next_state: int
    next_available: int
    terminated: bool
    truncated: bool


def scratch_size(sizes: Sizes, states: int) -> int:
    """Room for a few numbers per action and for two rows."""
    return 4 * sizes.actions + 2 * max(sizes.width, states) + 64


@inline
def no_replay(m: Any, k: int, time: int, sizes: Sizes, scratch: np.ndarray) -> None:
    """The ``replay`` of a model that has none."""
