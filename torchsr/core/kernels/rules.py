"""What a model's kernel module offers to a world's loop.

- ``Arrays``: a named tuple whose fields are the Module's buffers, by name; a submodule is a nested named tuple.
- ``act(arrays, k, seen, sizes, scratch) -> action``. It is called before every move, so ``learn`` may reuse what it
  left in ``scratch``, which belongs to the thread.
- ``learn(arrays, k, seen, move, sizes, scratch)``, where ``Transition.online``.

These may be left out:

- ``replay(arrays, k, time, sizes, scratch)`` after ``learn``, where ``Transition.offline``.
- ``sense(arrays, k, seen, first, online, scratch)``, before ``act``.
- ``watch(arrays, k, seen, move, sizes, scratch)``, in place of ``learn`` in a test phase.
- ``new_scratch(agent, sizes)``, in place of the one here.
- ``preferences(arrays, k, seen, sizes, scratch, found)``, which stands for ``act`` in a fit. It writes the
  Module's ``action_probabilities``, or if that has none, its ``action_values``.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.roles import Agent


class Seen(NamedTuple):
    """One agent's ``Observation``."""

    state: int
    """0 in a world of images."""
    time: int
    available: Any
    """A bit per action; None in an arena."""
    ahead: np.ndarray
    frame: Any
    """The world's own, which the move may overwrite; a ``Spot`` in an arena. In a world of numbered states it is None,
    or a row of the observation's parts."""
    context: int


class Move(NamedTuple):
    """The rest of one agent's ``Transition``."""

    action: Any
    """An index, or in an arena a heading."""
    reward: np.float32
    next_state: int
    next_available: Any
    terminated: bool
    truncated: bool
    next_frame: Any


def new_scratch(agent: Agent, sizes: Sizes) -> np.ndarray:
    """Return room for a few numbers per action and for two rows."""
    return np.zeros(4 * sizes.actions + 2 * max(sizes.width, agent.spaces.states) + 64, dtype=np.float32)


@inline
def no_sense(m: Any, k: int, seen: Seen, first: bool, online: bool, scratch: Any) -> None:
    """The ``sense`` of a model that has none."""


@inline
def no_watch(m: Any, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: Any) -> None:
    """The ``watch`` of a model that has none."""


@inline
def no_replay(m: Any, k: int, time: int, sizes: Sizes, scratch: np.ndarray) -> None:
    """The ``replay`` of a model that has none."""


OPTIONAL = {"replay": no_replay, "sense": no_sense, "watch": no_watch, "new_scratch": new_scratch}


def as_action(action: Any) -> Any:
    """Inside a kernel only: return a numbered action as an ``index``, and a heading as it is."""
    raise NotImplementedError


@overload(as_action, jit_options={"forceinline": True})
def _as_action(action):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares signatures)
    return (lambda action: action) if isinstance(action, types.Float) else (lambda action: index(action))
