"""The arena of the two corridors, and what is seen from each pose in it."""

import functools
from typing import NamedTuple

import numpy as np

from torchsr.envs.mazes.text import MOVES

PLAN = ("#######", "#.###.#", "#.###.#", "#.....#", "#######")
START = (3, 3, 0)  # row, column, and facing the block between the corridors
FOOD = ((2, 1), (2, 5))  # on the left, on the right
LEFT, FORWARD, RIGHT = range(3)
SIZE = 36  # of a frame, which spans 90°
SKY, GROUND, FOOD_GREY = 25, 60, 255
WALL_GREYS = np.array([150, 200, 120, 95])  # of a wall that is met going north, east, south, west
WALL_HEIGHT, EYE, FOOD_RADIUS = 0.6, 0.25, 0.2  # in cells


class Arena(NamedTuple):
    next_pose: np.ndarray
    """[pose, action]"""
    fed: np.ndarray
    """[side, pose]: the food is here."""
    views: np.ndarray
    """[side, pose, height, width]"""
    start: int
    poses: list[tuple[int, int, int]]
    """Row, column and facing."""


def _is_wall(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    walls = np.array([[cell == "#" for cell in line] for line in PLAN])
    return walls[np.clip(row, 0, len(PLAN) - 1).astype(int), np.clip(column, 0, len(PLAN[0]) - 1).astype(int)]


def _view(row: int, column: int, facing: int, food: tuple[int, int]) -> np.ndarray:
    """Cast a ray through each pixel, from near the back of the cell, so that what lies in it is in sight."""
    slope = (np.arange(SIZE) + 0.5) * 2 / SIZE - 1
    eye = np.array([row, column]) + 0.5 - 0.4 * MOVES[facing]
    rays = MOVES[facing] + slope[:, None] * MOVES[(facing + 1) % 4]  # each is one cell long, along the view
    depths = np.arange(1, 800) / 100
    points = eye + rays[:, None] * depths[:, None]
    hit = _is_wall(points[..., 0], points[..., 1]).argmax(1)
    depth, before, after = depths[hit], points[np.arange(SIZE), hit - 1], points[np.arange(SIZE), hit]
    sideways = _is_wall(before[:, 0], after[:, 1])
    going = np.where(sideways, np.where(rays[:, 1] > 0, 1, 3), np.where(rays[:, 0] > 0, 2, 0))

    height = EYE - slope[:, None] * depth  # where each pixel's ray meets the wall
    view = np.where(height < 0, GROUND, np.where(height > WALL_HEIGHT, SKY, WALL_GREYS[going] / (1 + 0.1 * depth)))
    lines = np.dstack([np.broadcast_to(rays, (SIZE, SIZE, 2)), np.broadcast_to(-slope[:, None], (SIZE, SIZE))])
    to_food = np.array([*(np.add(food, 0.5) - eye), FOOD_RADIUS - EYE])
    nearest = lines @ to_food / (lines**2).sum(2)
    on_food = np.linalg.norm(lines * nearest[..., None] - to_food, axis=2) < FOOD_RADIUS
    return np.where(on_food & (nearest > 0) & (nearest < depth), FOOD_GREY, view).astype(np.uint8)


@functools.cache
def arena() -> Arena:
    poses = [
        (row, column, facing)
        for row, line in enumerate(PLAN)
        for column, cell in enumerate(line)
        for facing in range(4 * (cell != "#"))
    ]
    next_pose = []
    for number, (row, column, facing) in enumerate(poses):
        ahead = (row + MOVES[facing][0], column + MOVES[facing][1], facing)
        left, right = (poses.index((row, column, (facing + turn) % 4)) for turn in (-1, 1))
        next_pose.append((left, poses.index(ahead) if ahead in poses else number, right))
    fed = [[pose[:2] == food for pose in poses] for food in FOOD]
    views = [[_view(*pose, food) for pose in poses] for food in FOOD]
    return Arena(np.array(next_pose), np.array(fed), np.array(views), poses.index(START), poses)
