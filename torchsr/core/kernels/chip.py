"""Moving an agent's small arrays on to the chip when a launch begins, and back when it ends."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from torchsr.core.kernels.arguments import array_at
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import team_size
from torchsr.core.kernels.rows import copy
from torchsr.core.kernels.target import device_pointer
from torchsr.core.kernels.team import chip_pointer

WORD = 4  # the bytes that a thread moves at once
ADDRESS, STRIDE, WORDS, OFFSET = range(4)
"""The columns of ``moves``: the first agent's array, the bytes to the next's, its size, and its place on the chip."""


def _words_through(pointer_to: Any) -> Any:
    kind = types.int32[::1]

    @intrinsic
    def words(_typing: Any, place: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return array_at(context, builder, kind, [args[1]], lambda _, result: pointer_to(builder, args[0], result))

        return kind(types.int64, types.int64), emit

    return words


_on_device = _words_through(device_pointer)
_on_chip = _words_through(chip_pointer)


@inline
def move_arrays(moves: np.ndarray, k: int, inward: bool) -> None:
    if team_size() == 1:
        return
    for row in range(len(moves)):
        far = _on_device(moves[row, ADDRESS] + k * moves[row, STRIDE], moves[row, WORDS])
        near = _on_chip(moves[row, OFFSET], moves[row, WORDS])
        if inward:
            copy(near, far)
        else:
            copy(far, near)
