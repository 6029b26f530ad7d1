"""Two random mazes that take turns."""

from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from torchsr.core.settings import Count
from torchsr.core.sweep import value_of
from torchsr.envs.finite.protocol import FinitePhase
from torchsr.envs.finite.scene import Scene
from torchsr.envs.mazes.maze import Maze, MazeStage
from torchsr.envs.mazes.random_maze import RandomMazeSettings, draws_for, joined_up
from torchsr.envs.mazes.text import MAX_SIDE, to_scene


class AlternatingSettings(RandomMazeSettings):
    max_steps: Count | None = 1000
    """Cut episodes short at this length."""
    width: int = Field(10, strict=True, ge=3, le=MAX_SIDE)
    """Columns."""
    per_agent: bool = True
    """Give each agent mazes of its own."""
    differ: Literal["both", "walls", "goal", "nothing"] = "both"
    """What tells the two mazes apart."""


class AlternatingPhase(FinitePhase):
    turn: Literal[0, 1] | None = None
    """Change to the first or the second maze, before this phase's other changes."""


class _Turns(MazeStage):
    def __init__(self, mazes: list[list[str]], names: dict[str, Any], agent: int) -> None:
        super().__init__(mazes[0], names, agent)
        self.scenes = [self.drawn, to_scene(mazes[1])]

    def scene(self, phase: Any, last: Scene | None) -> Scene:
        if phase.turn is None:
            return last or self.drawn
        self.drawn = self.scenes[phase.turn]
        return self.drawn


class AlternatingMazes(Maze):
    """The start is at the bottom middle, and the goal in a top corner. No observation says which maze it is."""

    Settings = AlternatingSettings
    Phase: ClassVar[Any] = AlternatingPhase
    kernel = Maze.kernel
    usual_protocol = tuple({"turn": block % 2, "episodes": 20} for block in range(10))

    def differs_per_agent(self, settings: AlternatingSettings) -> bool:
        return settings.per_agent

    def stage(self, settings: Any, seed: int, agent: int) -> MazeStage:
        self.shape, mazes = (settings.height, settings.width), []
        start, corners = (settings.height - 1, settings.width // 2), [(0, 0), (0, settings.width - 1)]
        for turn in range(2):
            name = f"maze {turn * (settings.differ in ('both', 'walls'))}"
            wall_draw, turn_draw = draws_for(settings, seed, agent, name)
            floor = joined_up(wall_draw >= value_of(settings.density, agent), start, corners, turn_draw)
            cells = np.where(floor, ".", "#")
            cells[start], cells[corners[turn * (settings.differ in ("both", "goal"))]] = "S", "G"
            mazes.append(["".join(row) for row in cells])
        return _Turns(mazes, settings.places, agent)
