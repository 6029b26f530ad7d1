"""Tracked positions, as cells of a maze."""

from collections.abc import Iterator

import numpy as np

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify

MARGIN = 0.15  # of a cell: how far past its border the animal must go, so that jitter there makes no moves
LONGEST_GAP = 4  # the moves that are filled in
STRAY = 0.005  # of the positions, at each end
CENTRED = 0.5  # the mean cosine of positions around their cells' centres, above which those set the extent


def _steps(values: np.ndarray) -> int | None:
    """Return how many equal steps the values span, if they lie on a lattice, as the centres of cells do."""
    levels = np.unique(values)
    if len(levels) < 2:
        return 0
    steps = (levels - levels[0]) / np.diff(levels).min()
    return round(steps[-1]) if steps[-1] < 1000 and np.abs(steps - steps.round()).max() < 0.05 else None


def _edges(values: np.ndarray, floor: np.ndarray, axis: str) -> tuple[float, float]:
    """Return the maze's edges along an axis, if the data reach the first and the last cell that has floor.

    They may stop anywhere in the outer half of those cells. That is told by how well they gather at cells' centres.
    """
    (first, last), low, span = np.flatnonzero(floor)[[0, -1]], values.min(), np.ptp(values)
    cells, steps = last - first + 1, _steps(values)
    if steps is not None and steps < cells - 1:
        raise UserError(
            f"{axis} takes {steps + 1} evenly spaced value(s), and the maze's floor is {cells} cells across, so its "
            "edges cannot be told from the data. Give them as --extent LEFT,TOP,RIGHT,BOTTOM."
        )
    if cells == 1:
        size = span or 1.0
        return low - (first + 0.5 * (not span)) * size, low + (len(floor) - first - 0.5 * (not span)) * size
    shares, gaps = (values[:: len(values) // 10_000 + 1] - low) / span, np.linspace(0, 0.5, 51)[:, None]
    centred = -np.cos(2 * np.pi * (gaps + shares * (cells - 2 * gaps))).mean(1)
    gap = float(gaps[centred.argmax(), 0]) if centred.max() > CENTRED else 0.0
    size = span / (cells - 2 * gap)
    return low - (first + gap) * size, low + (len(floor) - first - gap) * size


def _text(extent: list[float]) -> str:
    return "--extent=" + ",".join(f"{round(edge, 9) + 0:.7g}" for edge in extent)


def in_cells(places: np.ndarray, rows: np.ndarray, walls: np.ndarray, extent: list[float] | None) -> np.ndarray:
    """Turn each row's [y, x] into its [row, column], as real numbers.

    ``extent`` is left, top, right and bottom. By default it is told from the places of ``rows``.
    """
    floor, seen = np.asarray(~walls.all(0)), places[rows][~np.isnan(places[rows]).any(1)]
    seen = seen if len(seen) else places[~np.isnan(places).any(1)]
    if extent is None:
        (top, bottom), (left, right) = _edges(seen[:, 0], floor.max(1), "y"), _edges(seen[:, 1], floor.max(0), "x")
        extent = [left, top, right, bottom]
        notify(f"The data are taken to reach all sides of the maze's floor, with y downwards: {_text(extent)}.")
        if (np.ptp(np.quantile(seen, [STRAY, 1 - STRAY], axis=0), axis=0) < 0.75 * np.ptp(seen, axis=0)).any():
            notify("warning: a few positions lie far beyond the rest. If they are the tracker's errors, give --extent.")
    near, far = np.array(extent[1::-1]), np.array(extent[:1:-1])
    if (near == far).any():
        raise UserError(f"{_text(extent)} has no width or no height.")
    size = (far - near) / floor.shape
    for axis, name in enumerate("yx"):
        steps, cells = _steps(seen[:, axis]), (seen[:, axis] - near[axis]) / size[axis]
        if steps and steps < floor.shape[axis] and (np.abs(cells % 1 - 0.5) > 0.5 - MARGIN).any():
            notify(
                f"warning: {name} seems to hold the centres of cells, but {_text(extent)} puts some on a border, where "
                "moves are missed. The maze's edges lie half a cell beyond the outermost centres."
            )
    return np.asarray((places - near) / size)


def on_floor(places: np.ndarray, walls: np.ndarray) -> np.ndarray:
    inside = ((places > -MARGIN) & (places < np.add(walls.shape, MARGIN))).all(1)
    row, column = places.astype(int).clip(0, np.subtract(walls.shape, 1)).T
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
