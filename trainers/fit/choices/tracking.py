"""Tracked positions, as cells of a maze."""

from collections.abc import Iterator

import numpy as np

MARGIN = 0.15  # of a cell: how far past its border the animal must go, so that jitter there makes no moves
LONGEST_GAP = 4  # the moves that are filled in


def on_floor(places: np.ndarray, walls: np.ndarray) -> np.ndarray:
    inside = ((places > -MARGIN) & (places < np.add(walls.shape, MARGIN))).all(1)
    row, column = places.clip(0, np.subtract(walls.shape, 1)).astype(int).T
    return np.asarray(inside & ~walls[row, column])


def _way(moves: np.ndarray, start: int, end: int, width: int) -> list[int] | None:
    """Return the cells after ``start`` on an open way that heads straight for ``end``."""

    def distance(cell: int) -> int:
        return abs(cell // width - end // width) + abs(cell % width - end % width)

    if start == end or distance(start) > LONGEST_GAP:
        return [] if start == end else None
    for near in moves[start].tolist():
        if near >= 0 and distance(near) < distance(start) and (rest := _way(moves, near, end, width)) is not None:
            return [near, *rest]
    return None


def visited(
    places: np.ndarray, rows: np.ndarray, walls: np.ndarray, moves: np.ndarray, goals: list[bool]
) -> Iterator[tuple[int, int]]:
    """Yield each cell that a trial enters, and the row at which. A place in a wall or off the maze is a gap.

    A gap is filled in, except from a goal, where the animal may have been picked up.
    """
    height, width = walls.shape
    last = None
    for row, (y, x) in zip(rows.tolist(), places[rows].tolist(), strict=True):
        if not (-MARGIN < y < height + MARGIN and -MARGIN < x < width + MARGIN):
            continue
        if last is not None and max(abs(y - last // width - 0.5), abs(x - last % width - 0.5)) < 0.5 + MARGIN:
            continue
        cell = min(int(y), height - 1) * width + min(int(x), width - 1)
        if not walls.flat[cell]:
            way = None if last is None or goals[last] else _way(moves, last, cell, width)
            yield from ((step, row) for step in way or [cell])
            last = cell
