"""Writing ``episodes.csv``. A run ends a million episodes a second, so Arrow makes its text, on several threads."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from torchsr.trainers.store import journal
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.store.folder import EPISODES, replacing

COLUMNS = ("agent", "episode", "phase", "steps", "return")
DIGITS, TENS = 7, 10.0 ** np.arange(54)


def _arrow(column: np.ndarray) -> pa.Array:
    """Unlike ``pa.array``, this does not import pandas."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), [None, pa.py_buffer(column)])


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """Keep seven digits of what is not whole. An eighth would show float32's rounding, as in -0.14999999."""
    broken = np.isfinite(numbers) & (numbers != np.floor(numbers))
    if not broken.any():
        return numbers
    rounded, some = numbers.astype(np.float64), numbers[broken]
    scale = TENS[np.clip(DIGITS - 1 - np.floor(np.log10(np.abs(some))).astype(np.intp), 0, None)]
    rounded[broken] = np.rint(some * scale) / scale
    return rounded


def to_text(piece: journal.Piece) -> pa.Buffer:
    blocks, agents = piece.counts.shape
    owners = np.repeat(np.tile(np.arange(agents, dtype=np.int32), blocks), piece.counts.ravel())
    order, totals = owners.argsort(kind="stable"), piece.counts.sum(0, dtype=np.int64)
    agent = np.repeat(piece.agent + np.arange(agents), totals)
    episode = piece.episode + np.arange(len(order)) - np.repeat(totals.cumsum() - totals, totals)
    columns = (
        agent,
        episode,
        piece.rows["phase"][order],
        piece.rows["steps"][order],
        _rounded(piece.rows["total_reward"][order]),
    )
    text, options = pa.BufferOutputStream(), csv.WriteOptions(include_header=False, batch_size=8192)
    csv.write_csv(pa.Table.from_arrays([*map(_arrow, columns)], COLUMNS), text, options)
    return text.getvalue()


def write(folder: Path, chunks: Sequence[Progress], pool: Executor, threads: int) -> None:
    """Write all episodes in order of agent, then episode, however the run was cut into chunks, blocks and resumes."""
    pending: deque[Future[pa.Buffer]] = deque()
    with replacing(folder, EPISODES) as path, path.open("wb") as file:
        file.write(f"{','.join(COLUMNS)}\n".encode())
        for piece in (piece for chunk in chunks for piece in journal.pieces(folder, chunk)):
            pending.append(pool.submit(to_text, piece))
            if len(pending) >= min(threads, 4):
                file.write(pending.popleft().result())
        for text in pending:
            file.write(text.result())
