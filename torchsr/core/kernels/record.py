"""``Record`` for one agent. A loop that is given None in its place compiles to nothing of this."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.rules import Move


class Record(NamedTuple):
    start: np.ndarray
    observation: np.ndarray
    next_observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    moved: np.ndarray


def _write(table: Any, k: int, step: int, state: int, frame: Any) -> None:
    """Inside a kernel only: write an observation of any kind."""
    raise NotImplementedError


@overload(_write, jit_options={"_nrt": False})
def _write_for(table, k, step, state, frame):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    def numbered(table, k, step, state, frame):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        table[k, step] = state

    def image(table, k, step, state, frame):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        for row in range(frame.shape[0]):
            for column in range(frame.shape[1]):
                table[k, step, row, column] = frame[row, column]

    def point(table, k, step, state, frame):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        table[k, step, 0], table[k, step, 1] = frame[0], frame[1]

    return numbered if table.ndim == 2 else image if isinstance(frame, types.Array) else point


@inline
def write_observation(record: Record, k: int, time: int, state: int, frame: Any) -> None:
    """This comes before the move, which may overwrite the frame."""
    if time >= record.start[0]:
        _write(record.observation, k, time - record.start[0], state, frame)


@inline
def write_move(record: Record, k: int, time: int, move: Move) -> None:
    step = time - record.start[0]
    if step >= 0:
        _write(record.next_observation, k, step, move.next_state, move.next_frame)
        record.action[k, step], record.reward[k, step], record.moved[k, step] = move.action, move.reward, True
        record.terminated[k, step], record.truncated[k, step] = move.terminated, move.truncated
