"""What stands on a Pinball table, and how it looks from above."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from torchsr.core.errors import UserError
from torchsr.core.settings import MAX_REWARD, Settings

RADIUS = 0.5  # of the ball
LOW, HIGH = (-3.63, -0.21), (3.56, 10.11)  # the bounds of its centre
REACH = 0.85  # a field triggers when the ball's centre comes this near
RING = (0.55, 0.68)
HEIGHT, WIDTH, PIXEL, CENTRE = 50, 36, 0.24, (0.0, 4.94)
FLOOR, WALL, MARK, BALL = 0, 110, 170, 255  # grey levels
FAR = 1e6

Number = Annotated[float, Field(ge=-MAX_REWARD, le=MAX_REWARD)]
Point = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Wall(Settings):
    x: Point
    """From left to right."""
    y: Point
    """From bottom to top."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.x[0] > self.x[1] or self.y[0] > self.y[1]:
            raise ValueError(f"a wall's x and y each run from low to high, but they are {self.x} and {self.y}")
        return self


class ForceField(Settings):
    at: Point
    """Its centre, as [x, y]."""
    reward: Number = 0.0
    """Paid when the ball enters."""
    ends: bool = False
    """Entering ends the episode."""
    push: float = Field(default=0.0, ge=0, le=1000)
    """The impulse on entering."""
    turn: Number = 90.0
    """The impulse's angle to the ball's course, in degrees; to the left or right at random."""


class Table(NamedTuple):
    start: list[float]
    walls: list[Wall]
    fields: list[ForceField]

    def changed(self, phase: Any) -> "Table":
        return Table(*(old if (new := getattr(phase, key)) is None else new for key, old in self._asdict().items()))

    def boxes(self, count: int) -> np.ndarray:
        """Return where the ball's centre cannot go, as [box, low or high, axis]: four edges, then ``count`` walls."""
        boxes = np.full((4 + count, 2, 2), FAR, dtype=np.float32)
        boxes[:4, 0] = -FAR
        for axis in range(2):
            boxes[axis, 1, axis], boxes[2 + axis, 0, axis] = LOW[axis], HIGH[axis]
        for box, wall in zip(boxes[4:], self.walls, strict=False):
            box[:] = np.transpose([wall.x, wall.y]) + np.array([[-RADIUS], [RADIUS]])
        return boxes

    def forces(self, count: int) -> np.ndarray:
        """Return ``count`` rows of x, y, reward, whether it ends, and the impulse along and across the course."""
        forces = np.zeros((count, 6), dtype=np.float32)
        forces[:, :2] = FAR
        for row, field in zip(forces, self.fields, strict=False):
            turn = np.radians(field.turn)
            row[:] = *field.at, field.reward, field.ends, field.push * np.cos(turn), field.push * np.sin(turn)
        return forces

    def picture(self) -> np.ndarray:
        """Return the frame without the ball."""
        xs, ys = pixel_centres()
        x, y = np.meshgrid(xs, ys)
        picture = np.full((HEIGHT, WIDTH), FLOOR, dtype=np.uint8)
        edge = (x < LOW[0] - RADIUS) | (x > HIGH[0] + RADIUS) | (y < LOW[1] - RADIUS) | (y > HIGH[1] + RADIUS)
        picture[edge] = WALL
        for wall in self.walls:
            picture[_within(x, wall.x) & _within(y, wall.y)] = WALL
        for field in self.fields:
            picture[_within(np.hypot(x - field.at[0], y - field.at[1]), RING)] = MARK
        return picture

    def check(self, where: str) -> None:
        for name, point in (("start", self.start), *(("fields", field.at) for field in self.fields)):
            margin = REACH * (name == "fields")
            if not all(
                low - margin <= value <= high + margin for low, value, high in zip(LOW, point, HIGH, strict=True)
            ):
                raise UserError(
                    f"{where}.{name}: {point} is off the table, where the ball has x from {LOW[0]} to {HIGH[0]} "
                    f"and y from {LOW[1]} to {HIGH[1]}."
                )
        for wall, (low, high) in zip(self.walls, self.boxes(len(self.walls))[4:], strict=True):
            if ((low < self.start) & (self.start < high)).all():
                raise UserError(
                    f"{where}: at start = {self.start} the ball overlaps the wall x = {wall.x}, y = {wall.y}."
                )


def pixel_centres() -> tuple[np.ndarray, np.ndarray]:
    """Return the x of each column and the y of each row; row 0 is the top."""
    x, y = (PIXEL * (np.arange(length) - (length - 1) / 2) for length in (WIDTH, HEIGHT))
    return (CENTRE[0] + x).astype(np.float32), (CENTRE[1] - y).astype(np.float32)


def _within(values: np.ndarray, span: Sequence[float]) -> np.ndarray:
    """Nothing is drawn thinner than a pixel."""
    return np.asarray(np.abs(values - (span[0] + span[1]) / 2) <= max(span[1] - span[0], PIXEL) / 2)
