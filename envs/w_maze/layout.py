"""The W-maze's poses, moves and egocentric views."""

import functools
from typing import NamedTuple

import numpy as np

ROWS = (
    "#########",
    "#.##.##.#",
    "#.##.##.#",
    "#.##.##.#",
    "#.......#",
    "#########",
)
ARMS = "LCR"
WELLS = ((1, 1), (1, 4), (1, 7))
JUNCTION = 4, 4  # the row and column below the centre arm
RULES = ("LCRC", "LCLR", "RCRL")
LEFT, RIGHT, FORWARD = range(3)
HEADINGS = ((0, 1), (1, 0), (0, -1), (-1, 0))  # east, south, west, north, as in MiniGrid
NORTH = 3
UNSEEN, FLOOR, WALL = range(3)  # MiniGrid's codes too


class Layout(NamedTuple):
    poses: list[tuple[int, int, int]]
    """Row, column and heading."""
    next_pose: np.ndarray
    """[pose, action]"""
    view: np.ndarray
    """[pose]: the number of what is seen."""
    pictures: np.ndarray
    """[view, ahead, across]: the far row first, from left to right. The agent is in the middle of the last."""
    arm: np.ndarray
    """[pose]: the arm whose well is visited, which takes facing north in its top cell; otherwise -1."""
    wells: list[int]
    """[arm]: that pose."""


def checked_rule(rule: str) -> str:
    if len(rule) < 2 or set(rule) - set(ARMS):
        raise ValueError(f"a rule is two or more of the letters L, C and R, as in 'LCRC', and not '{rule}'")
    return rule


def due_arms(rule: str) -> list[int]:
    return [ARMS.index(letter) for letter in rule]


def _is_wall(row: int, column: int) -> bool:
    return not (0 <= row < len(ROWS) and 0 <= column < len(ROWS[0])) or ROWS[row][column] == "#"


def _picture(row: int, column: int, heading: int) -> np.ndarray:
    """Sight spreads from the agent through floor: to both sides, and to the three cells in the row beyond."""
    ahead, right = np.array(HEADINGS[heading]), np.array(HEADINGS[(heading + 1) % 4])
    wall = np.array(
        [[_is_wall(*((row, column) + far * ahead + side * right)) for side in (-1, 0, 1)] for far in (2, 1, 0)]
    )
    seen = np.zeros((3, 3), dtype=bool)
    seen[2, 1] = True
    for line in (2, 1, 0):
        for side in (0, 1, 2, 1, 0):
            if seen[line, side] and not wall[line, side]:
                seen[max(line - 1, 0) : line + 1, max(side - 1, 0) : side + 2] = True
    return np.where(seen, np.where(wall, WALL, FLOOR), UNSEEN)


@functools.cache
def layout() -> Layout:
    cells = [(row, column) for row, line in enumerate(ROWS) for column, cell in enumerate(line) if cell == "."]
    poses = [(*cell, heading) for cell in cells for heading in range(4)]
    moves = []
    for row, column, heading in poses:
        ahead = row + HEADINGS[heading][0], column + HEADINGS[heading][1]
        forward = (row, column) if _is_wall(*ahead) else ahead
        moves.append([(row, column, (heading - 1) % 4), (row, column, (heading + 1) % 4), (*forward, heading)])
    pictures, view = np.unique([_picture(*pose) for pose in poses], axis=0, return_inverse=True)
    wells, arm = [poses.index((*cell, NORTH)) for cell in WELLS], np.full(len(poses), -1)
    arm[wells] = range(len(wells))
    next_pose = np.array([[poses.index(pose) for pose in outcomes] for outcomes in moves])
    return Layout(poses, next_pose, view.reshape(-1), pictures, arm, wells)
