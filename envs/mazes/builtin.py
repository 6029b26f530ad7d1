"""Mazes that come with the package. They differ from ``Maze`` only in their default settings."""

from typing import Any, Literal

from pydantic import Field

from torchsr.envs.mazes.maze import Maze, MazeSettings, MazeText

OPEN_FIELD = "S.........\n" + "..........\n" * 8 + ".........G\n"

FOUR_ROOMS = """\
S....#.....
.....#.....
...........
.....#.....
.....#.....
#.####.....
.....###.##
.....#.....
.....#.....
...........
.....#....G
"""

LATENT = """\
#.##.##...
......#..G
......#.##
#.##.##.##
#.##....##
#.#.....##
#.#..##.##
S.#..#..##
..##.#...G
#.##.##...
"""

DETOUR = """\
##########
##########
#.......##
#.#####.#.
S........G
#.#####.#.
#.#####.##
#.#####.##
#.#####.##
#.......##
"""


class OpenField(Maze):
    """10×10 without walls, from one corner to the opposite."""

    kernel = Maze.kernel

    class Settings(MazeSettings):
        maze: MazeText = OPEN_FIELD


class FourRooms(Maze):
    """The four rooms of Sutton, Precup and Singh (1999)."""

    kernel = Maze.kernel

    class Settings(MazeSettings):
        maze: MazeText = FOUR_ROOMS


class LatentMaze(Maze):
    """Russek et al. (2017), figure 2a, with a goal at R1 alone."""

    kernel = Maze.kernel

    class Settings(MazeSettings):
        maze: MazeText = LATENT.replace("...G\n#.##.##...", "....\n#.##.##...")
        goals_pay: Literal["entry", "exit"] = "exit"
        places: dict[str, Any] = Field(default_factory=lambda: {"R1": [1, 9], "R2": [8, 9]})


class RevaluationMaze(Maze):
    """Russek et al. (2017), figure 5c: the same maze with a second goal and a second start."""

    kernel = Maze.kernel

    class Settings(MazeSettings):
        maze: MazeText = LATENT
        goals_pay: Literal["entry", "exit"] = "exit"
        places: dict[str, Any] = Field(default_factory=lambda: {"R1": [1, 9], "R2": [8, 9], "S2": [8, 8]})


class DetourMaze(Maze):
    """Russek et al. (2017), figure 2b: a straight way that can be blocked at B, a short detour and a long one."""

    kernel = Maze.kernel

    class Settings(MazeSettings):
        maze: MazeText = DETOUR
        goals_pay: Literal["entry", "exit"] = "exit"
        places: dict[str, Any] = Field(default_factory=lambda: {"B": [4, 5], "before_B": [4, 4]})
