"""Mazes as text: ``#`` wall, ``.`` floor, ``S`` start, ``G`` goal, and digits for coloured floor."""

import functools
import re

import numpy as np

from torchsr.core import geometry
from torchsr.core.errors import UserError
from torchsr.envs.finite.scene import Dynamics, Scene

MAX_SIDE = 256
CELLS = "#.SGsg0-9"  # as a character class
PLAIN, GOAL = 10, 11  # what is observed in a coloured maze, after the ten colours
MOVES = np.array(geometry.MOVES)


def parse(text: str, routes: bool = True) -> list[str]:
    """Return a maze's rows in their plain form, or raise ``UserError`` naming the line at fault.

    Letter case, blank lines and the blanks around a row do not matter, nor does "…", which word processors put
    in place of three dots. ``routes`` asks for a start, from which each goal can be reached.
    """
    lines = enumerate(re.split(r"\r*\n|\r", text.replace("…", "...")), start=1)
    rows = {number: line.strip() for number, line in lines if line.strip()}
    if not rows:
        raise UserError("the maze is empty.")
    widths = [len(row) for row in rows.values()]
    if max(len(rows), *widths) > MAX_SIDE:
        raise UserError(f"the maze has {len(rows)} rows and {max(widths)} columns; the limit is {MAX_SIDE} of each.")
    for number, row in rows.items():
        if stray := re.search(f"[^{CELLS}]", row):
            raise UserError(
                f"line {number}, column {stray.start() + 1} has {stray.group()!r}. "
                "A maze holds only '#' (wall), '.' (floor), 'S' (start), 'G' (goal) and digits (floor colours)."
            )
    width = max(widths, key=widths.count)
    for number, row in rows.items():
        if len(row) != width:
            other = list(rows)[widths.index(width)]
            raise UserError(
                f"line {number} has {len(row)} cells, but line {other} has {width}; rows must be equally long."
            )
    plain = [row.upper() for row in rows.values()]
    if routes:
        _check_routes(plain, list(rows))
    return plain


def digits_notice(name: str, text: str) -> str | None:
    """Return a notice if a maze's digits may have been meant as walls and floor."""
    digits = set(re.findall(r"\d", text))
    if not digits or ("#" in text and not digits <= set("01")):
        return None
    return f"The digits in {name} are floor colours, which can be walked on. A wall is '#', and plain floor is '.'."


def _check_routes(rows: list[str], lines: list[int]) -> None:
    def where(state: int) -> str:
        row, column = divmod(state, len(rows[0]))
        return f"line {lines[row]}, column {column + 1}"

    scene = to_scene(rows)
    if not scene.starts:
        raise UserError("the maze has no start: mark a cell with 'S'.")
    reached = np.zeros_like(scene.goals)
    stranded = []
    for start in scene.starts:
        if not reached[start]:
            region = scene.reachable(start)
            reached |= region
            stranded += [start] if scene.goals.any() and not (region & scene.goals).any() else []
    for goal in np.flatnonzero(scene.goals & ~reached):
        raise UserError(f"the goal 'G' at {where(int(goal))} is unreachable: walls cut it off from the start.")
    for start in stranded:
        raise UserError(f"every goal is unreachable from the start at {where(start)}.")


def to_scene(rows: list[str]) -> Scene:
    """Return the scene of a maze's plain rows. State ``row * width + column`` is that cell."""
    cells = np.frombuffer("".join(rows).encode(), dtype="S1")
    goals, starts, coloured = cells == b"G", np.flatnonzero(cells == b"S"), np.char.isdigit(cells)
    looks = None
    if coloured.any():
        looks = np.where(coloured, cells.view(np.uint8).astype(int) - ord("0"), np.where(goals, GOAL, PLAIN))
        starts = starts if len(starts) else np.flatnonzero(~goals & (cells != b"#"))
    grid = _grid(len(rows), len(rows[0]))
    return Scene(grid, cells == b"#", goals, goals.astype(float), tuple(starts.tolist()), looks)


@functools.lru_cache(maxsize=8)
def _grid(height: int, width: int) -> Dynamics:
    """Return the moves of a grid without walls. One over the edge stays in place."""
    row, column = np.divmod(np.arange(height * width)[:, None], width)
    ahead = (row + MOVES[:, 0]).clip(0, height - 1) * width + (column + MOVES[:, 1]).clip(0, width - 1)
    return Dynamics(ahead[..., None], np.ones((*ahead.shape, 1)), np.zeros(ahead.shape))
