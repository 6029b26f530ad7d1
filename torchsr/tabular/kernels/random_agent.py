"""``RandomAgent`` for one agent."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.random import Stream, any_action, pair
from torchsr.core.kernels.rules import Move, Seen
from torchsr.core.kernels.sizes import Sizes


class Arrays(NamedTuple):
    stream: Stream


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> Any:
    return any_action(seen.available, pair(m.stream, k, seen.time)[1], sizes)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    pass
