"""One agent's world at a moment, as plain data, so that a world can be watched without drawing itself."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float, Int, Shaped
from torch import Tensor

from torchsr.core.geometry import FloorPlan

OUTSIDE, WALL, FLOOR = -2, -1, 0
MOST_STARTS = 8  # that are marked
Line = Sequence[float]


class Thing(NamedTuple):
    """Something that lies in a world. Its centre is at a row and a column, which need not be whole."""

    kind: Literal["start", "goal", "reward", "danger", "object", "seen"]
    row: float
    column: float
    size: float = 1.0
    """Its width, in cells."""
    label: str = ""


class Sketch(NamedTuple):
    """A frame of a film. The centre of the top left cell is at row 0 and column 0."""

    ground: Int[Tensor, "row column"]
    """0 is floor, -1 a wall and -2 outside the world. Larger numbers are floor of different colours."""
    agent: tuple[float, float] | None = None
    """Its row and column."""
    heading: float | None = None
    """In radians, clockwise from up."""
    things: Sequence[Thing] = ()
    walls: Sequence[Line] = ()
    """Thin walls, as the row and column of each end."""
    links: Sequence[Line] = ()
    """The edges of a graph, in the same form."""
    note: str = ""
    """A few words, such as the cue that is being shown."""
    agent_size: float = 0.7
    """In cells."""
    states: Int[Tensor, "row column"] | None = None
    """The agent's state in each cell, or -1. A world without a floor plan has its values laid out by this."""


def ground_of(rows: Sequence[str]) -> Int[Tensor, "row column"]:
    return torch.tensor([[WALL if cell == "#" else FLOOR for cell in row] for row in rows])


def wrapped(line: Shaped[Tensor, " item"], filling: float) -> Shaped[Tensor, "row column"]:
    """Lay items out in a near square, in reading order."""
    width = math.ceil(math.sqrt(len(line)))
    return torch.nn.functional.pad(line, (0, -len(line) % width), value=filling).view(-1, width)


def marked(marks: Mapping[tuple[int, int], str]) -> list[Thing]:
    kinds: dict[str, Literal["start", "goal"]] = {"S": "start", "G": "goal"}
    things = [Thing(kinds.get(mark, "object"), *cell, label=mark) for cell, mark in marks.items()]
    crowded = sum(thing.kind == "start" for thing in things) > MOST_STARTS
    return [thing for thing in things if not (crowded and thing.kind == "start")]


def flipped(ends: Float[Tensor, "wall 4"] | None) -> list[Line]:
    """Turn a floor plan's thin walls, which give the column first, into a sketch's."""
    return [] if ends is None else torch.as_tensor(ends)[:, [1, 0, 3, 2]].tolist()


def plain_sketch(plan: FloorPlan | None, shape: tuple[int, int], cell: int) -> Sketch:
    """Return an agent in a cell of a grid, on the floor plan if that has the grid's shape."""
    if plan and plan.states.shape == shape:
        ground = plan.states.clamp(max=FLOOR)
        return Sketch(ground, divmod(cell, shape[1]), things=marked(plan.marks), walls=flipped(plan.walls))
    ground = torch.full(shape, FLOOR)
    ground = wrapped(ground[0], OUTSIDE) if shape[0] == 1 else ground
    return Sketch(ground, divmod(cell, ground.shape[1]))
