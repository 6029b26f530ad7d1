"""``RandomAgent`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.random import Stream, choose_bit, pair
from torchsr.core.kernels.rules import Move, Seen, no_replay
from torchsr.core.kernels.sizes import Sizes


class Arrays(NamedTuple):
    stream: Stream


@inline
def act(m: Arrays, k: int, seen: Seen, sizes: Sizes, scratch: np.ndarray) -> int:
    return choose_bit(seen.available, pair(m.stream, k, seen.time)[1], sizes)


@inline
def learn(m: Arrays, k: int, seen: Seen, move: Move, sizes: Sizes, scratch: np.ndarray) -> None:
    pass


replay = no_replay
