"""Tracked positions, as cells of a maze."""

from collections.abc import Iterator

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.trials import Sheet
from torchsr.trainers.number_table import MISSING
from torchsr.trainers.table import as_number

MARGIN = 0.15  # of a cell: how far past its border the animal must go, so that jitter there makes no moves
LONGEST_GAP = 4  # the moves that are filled in


def in_cells(sheet: Sheet, shape: tuple[int, int], extent: list[float] | None) -> np.ndarray:
    """Return each row's [row, column] as real numbers; NaN in a gap. ``extent`` is left, top, right and bottom."""
    axes = []
    for key in ("y", "x"):
        numbers = [np.nan if cell.lower() in MISSING else as_number(cell) for cell in sheet.cells(key)]
        if None in numbers:
            row = numbers.index(None)
            raise sheet.table.fault(
                row, sheet.names[key], f"has {sheet.cells(key)[row]!r}, which is no number and no gap."
            )
        axes.append(numbers)
    places = np.array(axes, dtype=float).T
    if np.isnan(places).any(1).all():
        raise UserError(f"{sheet.table.path} has no row with both x and y.")
    if extent is None:
        (top, left), (bottom, right) = np.nanmin(places, 0), np.nanmax(places, 0)
        extent = [left, top, right, bottom]
        notify(f"The maze is taken to span the data: --extent {left:g},{top:g},{right:g},{bottom:g}.")
    near, far = np.array(extent[1::-1]), np.array(extent[:1:-1])
    if (near == far).any():
        raise UserError(f"--extent {','.join(f'{edge:g}' for edge in extent)} has no width or no height.")
    return np.asarray((places - near) / (far - near) * shape)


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


def visited(places: np.ndarray, rows: np.ndarray, walls: np.ndarray, moves: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield each cell that a trial enters, and the row at which. A place in a wall or off the maze is a gap."""
    (height, width), last = walls.shape, None
    for row, (y, x) in zip(rows.tolist(), places[rows].tolist(), strict=True):
        if not (-MARGIN < y < height + MARGIN and -MARGIN < x < width + MARGIN):
            continue
        if last is not None and max(abs(y - last // width - 0.5), abs(x - last % width - 0.5)) < 0.5 + MARGIN:
            continue
        cell = min(int(y), height - 1) * width + min(int(x), width - 1)
        if not walls.flat[cell]:
            yield from ((step, row) for step in (last is not None and _way(moves, last, cell, width)) or [cell])
            last = cell
