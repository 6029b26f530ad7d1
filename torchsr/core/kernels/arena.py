"""``torchsr.core.arena`` for one agent inside a kernel."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline


class Spot(NamedTuple):
    """What stands for a frame in an arena: the observed point, and the true position."""

    x: np.float32
    y: np.float32
    true_x: np.float32
    true_y: np.float32


@inline
def crosses(walls: np.ndarray, x: np.float32, y: np.float32, to_x: np.float32, to_y: np.float32) -> bool:
    run, rise = to_x - x, to_y - y
    for wall in range(len(walls)):
        x0, y0, x1, y1 = walls[wall, 0], walls[wall, 1], walls[wall, 2], walls[wall, 3]
        along, up, right, above = x1 - x0, y1 - y0, x0 - x, y0 - y
        parted = (up * right > along * above) != (up * (x0 - to_x) > along * (y0 - to_y))
        if parted and (run * above - rise * right) * (run * (y1 - y) - rise * (x1 - x)) <= 0:
            return True
    return False
