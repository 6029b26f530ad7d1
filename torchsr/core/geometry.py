"""Where a world's states and agents lie, for maps and neural read-outs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.errors import UserError

MOVES = ((-1, 0), (0, 1), (1, 0), (0, -1))  # up, right, down and left, as row and column
BINS = 16  # along the longer edge of a continuous world


@dataclass(frozen=True)
class FloorPlan:
    """A world drawn on a grid. Cell ``row * width + column`` shows one of the agent's states."""

    states: Int[Tensor, "row column"]
    """The state that each cell shows, or -1 at a wall. Several cells may show the same one."""
    marks: Mapping[tuple[int, int], str] = field(default_factory=dict)
    """A letter for some cells, by row and column, such as S and G."""
    moves: Int[Tensor, "cell 4"] | None = None
    """In a maze, the cell to which a move up, right, down or left is meant to lead."""
    walls: Float[Tensor, "wall 4"] | None = None
    """Thin walls, as the column and row of each end."""

    def __post_init__(self) -> None:
        states = torch.as_tensor(self.states).cpu()
        if states.dim() != 2 or states.is_floating_point() or not states.numel():
            raise UserError(f"a floor plan's states are whole numbers, [row, column], not {list(states.shape)}.")
        object.__setattr__(self, "states", states.long())

    def image(self, per_state: Float[Tensor, "*any state"]) -> Float[Tensor, "*any row column"]:
        """Lay a number per state out on the grid, with NaN at the walls."""
        if (most := int(self.states.max())) >= per_state.shape[-1]:
            raise UserError(f"the floor plan shows state {most}, but there are only {per_state.shape[-1]} values.")
        return torch.where(self.states >= 0, per_state.detach().cpu()[..., self.states.clamp(min=0)], torch.nan)

    def cells(self, states: int) -> Int[Tensor, " state"]:
        """Return the cell of each state, or -1 where none or several show it."""
        floor = (self.states.flatten() >= 0).nonzero()[:, 0]
        shown = self.states.flatten()[floor]
        cells = torch.full((states,), -1).index_put_((shown,), floor)
        return cells.masked_fill_(shown.bincount(minlength=states) != 1, -1)


class Places(NamedTuple):
    """Where each agent truly is, whatever it observes."""

    cell: Int[Tensor, " agent"]
    """``row * width + column``."""
    shape: tuple[int, int]
    """The rows and columns of the grid."""


def binned(position: Float[Tensor, "agent 2"], low: Sequence[float], high: Sequence[float]) -> Places:
    """Return the cells of points [x, y] in a rectangle, in which y runs upwards."""
    sides = torch.tensor(high) - torch.tensor(low)
    counts = (BINS * sides / sides.max()).round().clamp(min=1).long()
    column, up = ((position.cpu() - torch.tensor(low)) / sides * counts).long().clamp(min=0).minimum(counts - 1).T
    return Places((counts[1] - 1 - up) * counts[0] + column, (int(counts[1]), int(counts[0])))


def posed(pose: Int[Tensor, " agent"], poses: Sequence[Sequence[int]], rows: Sequence[str]) -> Places:
    """Return the cells of agents whose poses are each a row, a column and a direction, in a maze given as text."""
    row, column, _ = torch.tensor(poses)[pose.cpu()].T
    return Places(row * len(rows[0]) + column, (len(rows), len(rows[0])))
