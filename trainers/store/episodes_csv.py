"""Writing ``episodes.csv``. A run ends millions of episodes a second, so a kernel makes the text."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from torchsr.core.kernels.jit import kernel, routine
from torchsr.trainers.store import journal
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.store.folder import EPISODES, replacing

COLUMNS = ("agent", "episode", "phase", "steps", "return")
DIGITS, TENS = 7, 10.0 ** np.arange(54)
COMMA, NEWLINE, MINUS, ZERO = b",\n-0"
LARGEST_WHOLE = 2**24  # a whole return below this is written by the kernel, and any other return by Arrow
WIDEST_NUMBER = 11  # characters of an int32, with its sign
MOST_THREADS = 8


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


def _as_lines(numbers: np.ndarray) -> np.ndarray:
    """Return the shortest text of each number, with a newline after it."""
    text = pa.BufferOutputStream()
    table = pa.Table.from_arrays([_arrow(_rounded(numbers))], ["number"])
    csv.write_csv(table, text, csv.WriteOptions(include_header=False, batch_size=8192))
    return np.frombuffer(text.getvalue(), np.uint8).copy()


@routine
def _put(text: np.ndarray, at: int, number: int | np.int64, separator: int) -> int:
    """Write a whole number that is not negative and a separator, and return the place after them."""
    ten = np.uint64(10)
    rest = np.uint64(number)
    end = at + 1
    bound = ten
    while rest >= bound:
        bound *= ten
        end += 1
    for place in range(end - 1, at - 1, -1):
        text[np.uint64(place)] = ZERO + rest % ten
        rest //= ten
    text[np.uint64(end)] = separator
    return end + 1


@kernel
def _put_rows(
    first_agent: int,
    first_episode: int,
    settings: int,
    counts: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
    line_starts: np.ndarray,
    lines: np.ndarray,
    text: np.ndarray,
) -> int:
    """Write a piece's rows agent by agent, and return their length.

    ``cursors`` has each block's first row. ``line_starts`` says where a return is in ``lines``; -1 if it is whole.
    With more than one of ``settings``, a row ends with the agent's.
    """
    at = 0
    for agent in range(counts.shape[1]):
        episode = first_episode
        setting = (first_agent + agent) % settings
        for block in range(counts.shape[0]):
            for row in range(cursors[block], cursors[block] + counts[block, agent]):
                at = _put(text, at, first_agent + agent, COMMA)
                at = _put(text, at, episode, COMMA)
                at = _put(text, at, np.int64(rows[row].phase), COMMA)
                at = _put(text, at, np.int64(rows[row].steps), COMMA)
                episode += 1
                source = line_starts[row]
                if source < 0:
                    if np.signbit(rows[row].total_reward):
                        text[at] = MINUS
                        at += 1
                    at = _put(text, at, np.int64(abs(rows[row].total_reward)), NEWLINE)
                else:
                    while lines[source] != NEWLINE:
                        text[at] = lines[source]
                        at += 1
                        source += 1
                    text[at] = NEWLINE
                    at += 1
                if settings > 1:
                    text[at - 1] = COMMA
                    at = _put(text, at, setting, NEWLINE)
            cursors[block] += counts[block, agent]
    return at


def to_text(piece: journal.Piece, settings: int = 1) -> pa.Buffer:
    returns = piece.rows["total_reward"].copy()
    whole = (np.abs(returns) < LARGEST_WHOLE) & (returns == np.floor(returns))
    line_starts = np.full(len(returns), -1, np.int32)
    lines = np.zeros(0, np.uint8)
    if not whole.all():
        lines = _as_lines(returns[~whole])
        line_starts[~whole] = np.append(0, np.flatnonzero(lines == NEWLINE)[:-1] + 1)
    totals = piece.counts.sum(1, dtype=np.int64)
    numbering = f"{piece.agent + piece.counts.shape[1]},{piece.episode + len(returns)},{settings},"
    text = np.empty(len(returns) * (len(numbering) + 3 * (WIDEST_NUMBER + 1)) + len(lines), np.uint8)
    counts = np.require(piece.counts, np.int32, ["C", "W"])  # a read-only array would be compiled for again
    rows = np.require(piece.rows, requirements=["C", "W"])
    cursors = totals.cumsum() - totals
    length = _put_rows(piece.agent, piece.episode, settings, counts, cursors, rows, line_starts, lines, text)
    return pa.py_buffer(text[:length])


def compile_kernel() -> None:
    to_text(journal.Piece(0, 0, np.zeros((1, 1), np.int32), np.zeros(0, journal.ROW)))


def write(folder: Path, chunks: Sequence[Progress], pool: Executor, threads: int, settings: int = 1) -> None:
    """Write all episodes in order of agent, then episode, however the run was cut into chunks, blocks and resumes."""
    pending: deque[Future[pa.Buffer]] = deque()
    columns = (*COLUMNS, "setting") if settings > 1 else COLUMNS
    with replacing(folder, EPISODES) as path, path.open("wb") as file:
        file.write(f"{','.join(columns)}\n".encode())
        for piece in (piece for chunk in chunks for piece in journal.pieces(folder, chunk)):
            pending.append(pool.submit(to_text, piece, settings))
            if len(pending) >= min(threads, MOST_THREADS):
                file.write(pending.popleft().result())
        for text in pending:
            file.write(text.result())
