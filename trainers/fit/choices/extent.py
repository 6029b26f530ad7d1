"""Where a maze's edges lie, in the units of a tracker."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchsr.core.errors import UserError
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.tracking import MARGIN

STRAY = 0.005  # of the positions, at each end
CENTRED = 0.5  # the mean cosine of positions around their cells' centres, above which those set the extent
OBLONG = 1.25  # the ratio of a cell's sides that a guess may have, unless the positions show the cells
MOST_OFF_FLOOR = 0.25  # of the positions, under an extent that was given
MOST_OFF_GUESSED_FLOOR = 0.05
LEAST_COVERED = 0.6  # of the floor, where no goal can confirm a guess


class Track(NamedTuple):
    places: np.ndarray
    """[frame, (y, x)]"""
    trial: np.ndarray
    layout: np.ndarray
    """These two are by frame."""
    walls: np.ndarray
    goals: np.ndarray
    """These two are [layout, row, column]."""


class Match(NamedTuple):
    """How well a track suits its mazes under some extent."""

    off_floor: float
    """The share of frames."""
    strayed: float
    """The same, between each trial's first and last frame on the floor. Before and after, the animal may be carried."""
    reached: float
    ended: float
    """The shares of trials that enter a goal, and that end on one or beside it after that."""
    covered: float
    """The share of the floor's cells that are visited."""


def _unknown(why: str) -> UserError:
    return UserError(
        f"The maze's edges cannot be told from the positions: {why}. Give them as --extent LEFT,TOP,RIGHT,BOTTOM, in "
        "the units of x and y. If y grows upwards, TOP is the larger."
    )


def _steps(values: np.ndarray) -> int | None:
    """Return how many equal steps the values span, if they lie on a lattice, as the centres of cells do."""
    levels = np.unique(values)
    if len(levels) < 2:
        return 0
    steps = (levels - levels[0]) / np.diff(levels).min()
    return round(steps[-1]) if steps[-1] < 1000 and np.abs(steps - steps.round()).max() < 0.05 else None


def _edges(values: np.ndarray, floor: np.ndarray, axis: str) -> tuple[float, float, bool]:
    """Return the maze's edges along an axis, if the data reach the first and the last cell that has floor.

    They may stop anywhere in the outer half of those cells. That is told by how well they gather at cells' centres.
    Also return whether they do.
    """
    first, last = np.flatnonzero(floor)[[0, -1]]
    low = values.min()
    span = np.ptp(values)
    cells = last - first + 1
    steps = _steps(values)
    if steps is not None and steps < cells - 1:
        raise _unknown(f"{axis} takes {steps + 1} evenly spaced value(s), and the floor is {cells} cells across")
    if cells == 1:
        size = span or 1.0
        return low - (first + 0.5 * (not span)) * size, low + (len(floor) - first - 0.5 * (not span)) * size, True
    shares = (values[:: len(values) // 10_000 + 1] - low) / span
    gaps = np.linspace(0, 0.5, 51)[:, None]
    centred = -np.cos(2 * np.pi * (gaps + shares * (cells - 2 * gaps))).mean(1)
    gap = float(gaps[centred.argmax(), 0]) if centred.max() > CENTRED else 0.0
    size = span / (cells - 2 * gap)
    return low - (first + gap) * size, low + (len(floor) - first - gap) * size, bool(centred.max() > CENTRED)


def _text(extent: list[float]) -> str:
    return "--extent=" + ",".join(f"{round(edge, 9) + 0:.7g}" for edge in extent)


def in_cells(places: np.ndarray, shape: tuple[int, ...], extent: list[float]) -> np.ndarray:
    """Turn each [y, x] into its [row, column], as real numbers. ``extent`` is left, top, right and bottom."""
    near = np.array(extent[1::-1])
    far = np.array(extent[:1:-1])
    return np.asarray((places - near) / (far - near) * shape)


def _match(track: Track, extent: list[float]) -> Match:
    shape = track.walls.shape[1:]
    places = in_cells(track.places, shape, extent)
    inside = ((places > -MARGIN) & (places < np.add(shape, MARGIN))).all(1)
    cells = places.clip(0, np.subtract(shape, 1)).astype(int)
    at = track.layout, cells[:, 0], cells[:, 1]
    on_floor = inside & ~track.walls[at]
    lasts = np.flatnonzero(np.diff(track.trial, append=-1) != 0)
    on_goal = on_floor & track.goals[at]
    arrivals = np.maximum.accumulate(np.where(on_goal, np.arange(len(cells)), -1))[lasts]
    reached = arrivals > np.append(-1, lasts[:-1])
    ended = reached & (np.abs(places[lasts] - cells[arrivals] - 0.5).max(1) < 1)
    visited = np.zeros(shape, dtype=bool)
    visited[cells[on_floor, 0], cells[on_floor, 1]] = True
    present = pd.Series(on_floor)
    during = present.groupby(track.trial).cummax() & present[::-1].groupby(track.trial[::-1]).cummax()
    strayed = 1 - on_floor.sum() / max(during.sum(), 1)
    covered = visited.sum() / (~track.walls.all(0)).sum()
    return Match(1 - on_floor.mean(), strayed, reached.mean(), ended.mean(), covered)


def _flipped(extent: list[float]) -> list[float]:
    left, top, right, bottom = extent
    return [left, bottom, right, top]


def _is_upside_down(track: Track, extent: list[float], match: Match) -> bool:
    flipped = _match(track, _flipped(extent))
    is_better = flipped.off_floor < match.off_floor - MOST_OFF_GUESSED_FLOOR or flipped.ended > match.ended + 0.5
    return is_better and flipped.off_floor <= min(match.off_floor, MOST_OFF_FLOOR)


def guess_extent(track: Track) -> list[float]:
    """Take the positions to reach all sides of the floor. Stop unless the goals, walls and cells bear that out."""
    floor = ~track.walls.all(0)
    bulk = np.ptp(np.quantile(track.places, [STRAY, 1 - STRAY], axis=0), axis=0)
    if (bulk < 0.75 * np.ptp(track.places, axis=0)).any():
        raise _unknown("a few of them lie far beyond the rest")
    top, bottom, rows_show = _edges(track.places[:, 0], floor.max(1), "y")
    left, right, columns_show = _edges(track.places[:, 1], floor.max(0), "x")
    extent = [left, top, right, bottom]
    match = _match(track, extent)
    sides = np.array([bottom - top, right - left]) / floor.shape
    is_corridor = min(floor.max(1).sum(), floor.max(0).sum()) == 1
    cells_show = rows_show and columns_show
    if not (cells_show or is_corridor) and sides.max() > OBLONG * sides.min():
        raise _unknown("if they reached all sides of the floor, its cells would not be square")
    if _is_upside_down(track, extent, match):
        raise _unknown(f"they suit the walls and the goal far better upside down, as with {_text(_flipped(extent))}")
    if match.off_floor > MOST_OFF_GUESSED_FLOOR:
        raise _unknown(f"if they reached all sides of the floor, {match.off_floor:.0%} of them would be in walls")
    if track.goals.any() and match.ended < 0.5 and (match.reached < 0.5 or match.covered < LEAST_COVERED):
        raise _unknown("if they reached all sides of the floor, most trials would not end at the goal")
    if not track.goals.any() and not cells_show and match.covered < LEAST_COVERED:
        raise _unknown("they leave much of the floor unvisited, and may not reach all its sides")
    notify(f"The positions are taken to reach all sides of the maze's floor, with y downwards: {_text(extent)}.")
    return extent


def check_extent(track: Track, extent: list[float], skip_invalid: bool) -> None:
    """Stop at an extent that the positions contradict."""
    if extent[0] == extent[2] or extent[1] == extent[3]:
        raise UserError(f"{_text(extent)} has no width or no height.")
    places = in_cells(track.places, track.walls.shape[1:], extent)
    for axis, name in enumerate("yx"):
        steps = _steps(places[:, axis])
        by_cell = steps and 0.7 < np.ptp(places[:, axis]) / steps < 1.4
        if by_cell and (np.abs(places[:, axis] % 1 - 0.5) > 0.5 - MARGIN).any():
            raise UserError(
                f"{name} seems to hold the centres of cells, but {_text(extent)} puts some on a border, where moves "
                "would be missed. Give edges that lie half a cell beyond the outermost centres."
            )
    if skip_invalid:
        return
    match = _match(track, extent)
    if _is_upside_down(track, extent, match):
        raise UserError(
            f"The positions suit the maze's walls and goal far better upside down. Give {_text(_flipped(extent))}, "
            "in which y runs the other way. If your edges are right, add --skip-invalid."
        )
    if match.strayed > MOST_OFF_FLOOR or match.off_floor > 2 * MOST_OFF_FLOOR:
        raise UserError(
            f"Under {_text(extent)}, {match.off_floor:.0%} of the positions are in a wall or off the maze. Correct "
            "those edges, which are left, top, right and bottom. If they are right, add --skip-invalid."
        )
