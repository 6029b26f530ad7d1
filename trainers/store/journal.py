"""Each chunk's finished episodes, appended as they come; ``episodes.csv`` is written from these files.

A file is a series of blocks. A block is an int32 per agent, its number of episodes, and then those episodes in order
of agent, each as int32 steps, float32 return and int32 phase, all little-endian. A checkpoint notes the file's length
and checksum, and a resumed run cuts off whatever was appended after that.
"""

import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from torchsr.trainers.store.checkpoint import Progress, damaged
from torchsr.trainers.store.folder import reserve
from torchsr.trainers.store.tensor_file import PIECE_BYTES
from torchsr.trainers.train.backends.runner import RECORD, Episodes

ROW = np.dtype([("steps", "<i4"), ("total_reward", "<f4"), ("phase", "<i4")])
_AS_ROWS = np.dtype([("end", "<i8"), ("row", f"V{ROW.itemsize}"), ("verdict", "<i4")])
PIECE_ROWS = 1 << 17
BLOCKS_PER_PIECE, LARGEST_GROWTH = 128, 16  # each block costs a piece two reads, so many blocks make pieces larger


def file_of(folder: Path, progress: Progress) -> Path:
    return folder / "journal" / f"agents-{progress.first:09d}.bin"


def append(folder: Path, progress: Progress, episodes: Episodes) -> None:
    if not len(episodes.records):
        return
    rows = episodes.records.view(_AS_ROWS)["row"].copy()
    if not progress.journal_bytes:  # otherwise it was reserved before, or has passed its checksum
        reserve(folder, file_of(Path(), progress).as_posix())
    with file_of(folder, progress).open("ab") as file:
        file.truncate(progress.journal_bytes)
        for part in (episodes.counts.astype("<i4"), rows):
            progress.journal_bytes += file.write(part.view(np.uint8).data)
            progress.journal_crc = zlib.crc32(part.view(np.uint8).data, progress.journal_crc)


def sync(folder: Path, progress: Progress) -> None:
    """Get the file on to the disk, before a checkpoint refers to it."""
    if progress.journal_bytes:
        with file_of(folder, progress).open("ab") as file:
            os.fsync(file.fileno())


def verify(folder: Path, progress: Progress) -> None:
    path, crc = file_of(folder, progress), 0
    if not progress.journal_bytes:
        return
    if not path.is_file():
        raise damaged(path, "its record of episodes is missing")
    with path.open("rb") as file:
        for first in range(0, progress.journal_bytes, PIECE_BYTES):
            crc = zlib.crc32(file.read(min(PIECE_BYTES, progress.journal_bytes - first)), crc)
    if crc != progress.journal_crc:
        raise damaged(path, "its record of episodes fails its checksum")


def blocks(folder: Path, progress: Progress) -> Iterator[Episodes]:
    """Yield a chunk's episodes as they were appended."""
    if not progress.journal_bytes:
        return
    with file_of(folder, progress).open("rb") as file:
        while file.tell() < progress.journal_bytes:
            counts = _read(file, file.tell(), "<i4", progress.size).copy()
            records = np.zeros(counts.sum(), dtype=RECORD)
            records[list(ROW.names or ())] = _read(file, file.tell(), ROW, len(records))
            yield Episodes(counts, records)


class Piece(NamedTuple):
    """The episodes of consecutive agents."""

    agent: int
    episode: int
    """The number of the first row's episode; above 0 only when one agent's episodes fill several pieces."""
    counts: np.ndarray
    """[block, agent]"""
    rows: np.ndarray
    """In order of block, then agent."""


def pieces(folder: Path, progress: Progress) -> Iterator[Piece]:
    """Yield a chunk's episodes in order of agent, a bounded number at a time."""
    if not progress.journal_bytes:
        return
    with file_of(folder, progress).open("rb") as file:
        heads, totals, offset = [], np.zeros(progress.size, dtype=np.int64), 0
        while offset < progress.journal_bytes:
            counts = _read(file, offset, "<i4", progress.size)
            heads.append(offset)
            totals += counts
            offset += counts.nbytes + int(counts.sum()) * ROW.itemsize
        cursors, ends = [head + 4 * progress.size for head in heads], np.cumsum(totals)

        def take(block: int, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
            counts = _read(file, heads[block] + 4 * first, "<i4", last - first)
            rows = _read(file, cursors[block], np.uint8, int(counts.sum()) * ROW.itemsize)
            cursors[block] += len(rows)
            return counts, rows

        most = PIECE_ROWS * min(math.ceil(len(heads) / BLOCKS_PER_PIECE), LARGEST_GROWTH)
        first = 0
        while first < progress.size:
            last = int(np.searchsorted(ends, ends[first] - totals[first] + most, side="right"))
            if last > first:
                all_counts, all_rows = zip(*(take(block, first, last) for block in range(len(heads))), strict=True)
                yield Piece(progress.first + first, 0, np.stack(all_counts), np.concatenate(all_rows).view(ROW))
            else:
                last, episode = first + 1, 0
                for block in range(len(heads)):
                    counts, rows = take(block, first, last)
                    yield Piece(progress.first + first, episode, counts[None], rows.view(ROW))
                    episode += int(counts[0])
            first = last


def _read(file: BinaryIO, offset: int, dtype: DTypeLike, count: int) -> np.ndarray:
    file.seek(offset)
    return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype)
