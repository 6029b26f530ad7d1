"""Grid mazes."""

import re
from typing import Annotated, Any, ClassVar, Self, TypeAlias

import numpy as np
import torch
from jaxtyping import Bool, Int
from pydantic import AfterValidator, Field, model_validator
from torch import Tensor

from torchsr.core.errors import UserError, suggest
from torchsr.core.geometry import FloorPlan, Places
from torchsr.core.settings import PerAgent, Settings
from torchsr.core.sketch import FLOOR, Sketch
from torchsr.core.sweep import Sweep, value_of, values_of
from torchsr.envs.finite.protocol import FinitePhase, FiniteSettings
from torchsr.envs.finite.scene import Scene
from torchsr.envs.finite.sketches import sketch_of
from torchsr.envs.finite.world import FiniteEnv
from torchsr.envs.mazes.text import GOAL, PLAIN, digits_notice, parse, to_scene

MazeText: TypeAlias = Annotated[
    str | Sweep[str], PerAgent(Annotated[str, AfterValidator(lambda text: "\n".join(parse(text)) + "\n")])
]


def maze_notices(settings: Settings, maze: str | Sweep[str] | None) -> list[str]:
    """Point out the digits in a user's maze, if they may have been meant as walls and floor."""
    given = values_of(maze) if maze and "maze" in settings.model_fields_set else []
    return [notice for text in given if (notice := digits_notice("the maze", text))][:1]


class MazeSettings(FiniteSettings):
    maze: MazeText
    """The maze: a file's name or the text itself. A list gives agents different mazes of one size."""
    two_colours: bool | None = Field(default=None, strict=True)
    """Confirms that in a maze without any `#` or `.`, the digits 0 and 1 are colours of the floor, and not walls."""

    @model_validator(mode="after")
    def _has_no_walls_of_digits(self) -> Self:
        texts = values_of(self.maze) if self.maze else []
        if not self.two_colours and any(set(text) - set("SG\n") == set("01") for text in texts):
            raise ValueError(
                "the maze is drawn in 0 and 1, but a digit is a colour of the floor. Write a wall as '#' and plain "
                "floor as '.'. If they are colours, set env.two_colours = true"
            )
        return self

    def startup_notices(self) -> list[str]:
        return maze_notices(self, self.maze)


class MazePhase(FinitePhase):
    maze: MazeText | None = None
    """Replace the whole maze by another of the same size, before this phase's other changes."""

    def startup_notices(self) -> list[str]:
        return maze_notices(self, self.maze)


class MazeStage:
    """Reads the places of a maze: ``[row, column]``, ``"row,column"``, ``"S"``, ``"G"`` or a name."""

    def __init__(self, rows: list[str], names: dict[str, Any], agent: int) -> None:
        self.height, self.width = len(rows), len(rows[0])
        self.drawn, self.names, self.agent = to_scene(rows), names, agent

    def scene(self, phase: MazePhase, last: Scene | None) -> Scene:
        if phase.maze is None:
            return last or self.drawn
        rows = value_of(phase.maze, self.agent).split()
        check_size((self.height, self.width), rows)
        self.drawn = to_scene(rows)
        return self.drawn

    def locate(self, places: list[Any]) -> list[int]:
        if places and all(type(part) is int for part in places):
            return [self._cell(places)]
        marked = {"S": list(self.drawn.starts), "G": np.flatnonzero(self.drawn.goals).tolist()}
        states = []
        for place in places:
            named = self.names.get(place, place) if isinstance(place, str) else place
            if isinstance(named, str) and marked.get(named.upper()):
                states += marked[named.upper()]
            elif isinstance(named, str) and not re.search(r"^[\d\s,-]+$", named):
                known = [*self.names, *(mark for mark, cells in marked.items() if cells)]
                raise UserError(f"there is no place named '{named}'. {suggest(named, known)}")
            else:
                states.append(self._cell(named))
        return states

    def describe(self, state: int) -> str:
        return str(list(divmod(state, self.width)))

    def _cell(self, place: object) -> int:
        parts = [int(part) for part in re.findall(r"-?\d+", place)] if isinstance(place, str) else place
        if not isinstance(parts, list) or [type(part) for part in parts] != [int, int]:
            raise UserError(f"{place!r} is no cell: write [row, column], counting from 0.")
        if not (0 <= parts[0] < self.height and 0 <= parts[1] < self.width):
            raise UserError(f"cell {parts} is outside the maze, whose last is {[self.height - 1, self.width - 1]}.")
        return int(parts[0] * self.width + parts[1])


def check_size(shape: tuple[int, int], rows: list[str]) -> None:
    if (len(rows), len(rows[0])) != shape:
        raise UserError(
            f"the mazes of a run must have one size, but one is {shape[0]}×{shape[1]} and another "
            f"{len(rows)}×{len(rows[0])}. Pad the smaller with walls."
        )


class Maze(FiniteEnv):
    """A grid with the actions up, right, down and left. A move into a wall or the edge stays in place."""

    Settings: ClassVar[Any] = MazeSettings
    Phase: ClassVar[Any] = MazePhase
    kernel = FiniteEnv.kernel
    is_graph = False

    shape: tuple[int, int]

    def rows_of(self, settings: Any, seed: int, agent: int) -> list[str]:
        """Return one agent's maze."""
        return str(value_of(settings.maze, agent)).split()

    def stage(self, settings: FiniteSettings, seed: int, agent: int) -> MazeStage:
        rows = self.rows_of(settings, seed, agent)
        self.shape = getattr(self, "shape", (len(rows), len(rows[0])))
        check_size(self.shape, rows)
        return MazeStage(rows, settings.places, agent)

    def kept_states(self, settings: Any, scenes: list[Scene]) -> np.ndarray:
        return np.asarray(~np.all([scene.walls for scene in scenes], axis=0) | self.differs_per_agent(settings))

    def most_observations(self, scenes: list[Scene]) -> int:
        return GOAL + 1

    def floor_plan(self, agent: int = 0) -> FloorPlan:
        rows, cells, action = self.layout_rows(agent), self.cells.cpu(), torch.arange(self.spaces.actions)
        states, moves = torch.full((self.numbered,), -1), torch.arange(self.numbered)[:, None].repeat(1, len(action))
        states[cells] = torch.where(self.walls[rows], -1, self.observed[rows]).cpu()
        # In a maze that slips, outcome a of action a is the one that was meant.
        moves[cells] = cells[self.next_state[rows].cpu()[:, action, action % self.outcomes].long()]
        marks = {divmod(cell, self.shape[1]): mark for cell, mark in self.marks(agent).items()}
        return FloorPlan(states.view(self.shape), marks, moves)

    def shares_floor_plan(self, agents: int) -> Bool[Tensor, " agent"]:
        return self.layouts_alike(agents)

    def true_places(self) -> Places:
        return super().true_places()._replace(shape=self.shape)

    def floor_colours(self, looks: Int[Tensor, " state"]) -> Int[Tensor, " state"]:
        return torch.where(looks < PLAIN, 1 + looks, FLOOR)

    def sketch_frame(self, agent: int = 0) -> Sketch:
        return sketch_of(self, agent, [divmod(cell, self.shape[1]) for cell in range(self.numbered)], self.shape)
