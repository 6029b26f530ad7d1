"""``BinnedBox`` for one agent."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import index, inline
from torchsr.core.kernels.loop import Schedule
from torchsr.core.kernels.random import Stream
from torchsr.core.kernels.rules import Seen
from torchsr.core.kernels.sizes import Sizes
from torchsr.envs.box import kernel as box
from torchsr.envs.box.kernel import restart as restart


class Arrays(NamedTuple):
    schedule: Schedule
    exploration: Stream
    laws: box.Laws
    regions: np.ndarray
    position: np.ndarray
    seen: np.ndarray
    angles: np.ndarray
    bins: int
    rows: int
    columns: int


@inline
def look(world: Arrays, k: int, phase: int, time: int) -> Seen:
    column = min(max(int(world.seen[k, 0] * np.float32(world.bins)), 0), world.columns - 1)
    up = min(max(int(world.seen[k, 1] * np.float32(world.bins)), 0), world.rows - 1)
    state = index((world.rows - 1 - up) * world.columns + column)
    return Seen(state, time, (1 << len(world.angles)) - 1, world.laws.cell_count[:0], None, 0)


@inline
def move(world: Arrays, k: int, phase: int, action: int, time: int, sizes: Sizes) -> tuple[int, np.float32, bool]:
    return box.move(world, k, phase, world.angles[action], time, sizes)  # type: ignore[arg-type]
