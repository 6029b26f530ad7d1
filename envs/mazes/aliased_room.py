"""Rooms whose floor is coloured at random."""

from pydantic import Field

from torchsr.envs.mazes.maze import Maze
from torchsr.envs.mazes.random_maze import DrawnSettings, draws_for
from torchsr.envs.mazes.text import MAX_SIDE


class AliasedRoomSettings(DrawnSettings):
    height: int = Field(6, strict=True, ge=2, le=MAX_SIDE)
    """Rows."""
    width: int = Field(8, strict=True, ge=2, le=MAX_SIDE)
    """Columns."""
    colours: int = Field(4, strict=True, ge=1, le=10)
    """Floor colours. The agent sees only the one that it stands on."""
    goal: bool = True
    """Put a goal at the bottom right."""


class AliasedRoom(Maze):
    """A room without inner walls, in which episodes begin anywhere."""

    Settings = AliasedRoomSettings
    kernel = Maze.kernel

    def differs_per_agent(self, settings: AliasedRoomSettings) -> bool:
        return settings.per_agent

    def rows_of(self, settings: AliasedRoomSettings, seed: int, agent: int) -> list[str]:
        cells = (draws_for(settings, seed, agent)[0] * settings.colours).astype(int).astype(str)
        if settings.goal:
            cells[-1, -1] = "G"
        return ["".join(row) for row in cells]
