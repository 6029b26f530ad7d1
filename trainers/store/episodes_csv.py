"""Writing ``episodes.csv``. A run ends a million episodes a second, so its text is made by a kernel."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np

from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.trainers.store import journal
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.store.folder import EPISODES, replacing

HEADER = b"agent,episode,phase,steps,return\n"
LONGEST_ROW = 96
DIGITS = 7  # all that a float32 holds
_COMMA, _MINUS, _POINT, _ZERO, _E, _NEWLINE = b",-.0e\n"


@inline
def _whole(text: np.ndarray, at: int, number: int, width: int) -> int:
    """Write a number of at least ``width`` digits; return the position after it."""
    rest, ten = np.uint64(number), np.uint64(10)
    length, bound = 1, ten
    while rest >= bound:
        length, bound = length + 1, bound * ten
    length = max(length, width)
    for place in range(length - 1, -1, -1):
        text[np.uint64(at + place)] = _ZERO + np.uint8(rest % ten)
        rest //= ten
    return at + length


@inline
def _real(text: np.ndarray, at: int, number: float) -> int:
    if number < 0:
        text[at], at, number = _MINUS, at + 1, -number
    if not math.isfinite(number):
        for letter in (110, 97, 110) if math.isnan(number) else (105, 110, 102):  # nan, inf
            text[at], at = letter, at + 1
        return at
    if number < 1e15 and number == math.floor(number):
        return _whole(text, at, int(number), 1)
    power = math.floor(math.log10(number))
    exponent = 0 if -5 <= power < DIGITS else power
    decimals = DIGITS - 1 - power + exponent
    digits = round(number * 10.0 ** (decimals - exponent))
    while decimals and digits % 10 == 0:
        digits, decimals = digits // 10, decimals - 1
    at = _whole(text, at, digits // 10**decimals, 1)
    if decimals:
        text[at] = _POINT
        at = _whole(text, at + 1, digits % 10**decimals, decimals)
    if exponent:
        text[at], at = _E, at + 1
        if exponent < 0:
            text[at], at = _MINUS, at + 1
        at = _whole(text, at, abs(exponent), 1)
    return at


@kernel
def _format(
    agent: int, episode: int, counts: np.ndarray, cursors: np.ndarray, rows: np.ndarray, text: np.ndarray
) -> int:
    at = 0
    for k in range(counts.shape[1]):
        for block in range(counts.shape[0]):
            for entry in range(cursors[block], cursors[block] + counts[block, k]):
                row = rows[entry]
                for number in (agent + k, episode, index(row.phase), index(row.steps)):
                    at = _whole(text, at, number, 1)
                    text[at], at = _COMMA, at + 1
                at = _real(text, at, np.float64(row.total_reward))
                text[at], at = _NEWLINE, at + 1
                episode += 1
            cursors[block] += counts[block, k]
        episode = 0
    return at


def to_text(piece: journal.Piece) -> np.ndarray:
    sizes = piece.counts.sum(1, dtype=np.int64)
    text = np.empty(len(piece.rows) * LONGEST_ROW, dtype=np.uint8)
    counts, rows = (np.require(array, requirements="W") for array in (piece.counts, piece.rows))
    return text[: _format(piece.agent, piece.episode, counts, np.cumsum(sizes) - sizes, rows, text)]


def compile_kernel() -> None:
    to_text(journal.Piece(0, 0, np.zeros((1, 1), dtype="<i4"), np.zeros(0, dtype=journal.ROW)))


def write(folder: Path, chunks: Sequence[Progress], pool: Executor, threads: int) -> None:
    """Write all episodes in order of agent, then episode, however the run was cut into chunks, blocks and resumes."""
    pending: deque[Future[np.ndarray]] = deque()
    with replacing(folder, EPISODES) as path, path.open("wb") as file:
        file.write(HEADER)
        for piece in (piece for chunk in chunks for piece in journal.pieces(folder, chunk)):
            pending.append(pool.submit(to_text, piece))
            if len(pending) >= min(threads, 4):
                file.write(pending.popleft().result().data)
        for text in pending:
            file.write(text.result().data)
