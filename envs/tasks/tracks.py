"""The T-maze and the linear track."""

from typing import Any, ClassVar

from pydantic import Field

from torchsr.envs.finite.protocol import FiniteSettings
from torchsr.envs.mazes.maze import Maze, MazePhase, MazeStage
from torchsr.envs.mazes.text import MAX_SIDE


class TMazeSettings(FiniteSettings):
    stem: int = Field(3, strict=True, ge=1, lt=MAX_SIDE)
    """Steps from the start to the junction."""
    arm: int = Field(2, strict=True, ge=1, lt=MAX_SIDE // 2)
    """Steps from the junction to a goal."""


class TMaze(Maze):
    """The goals are called `left` and `right`, and both pay 1. Without a protocol, only `left` pays."""

    Settings: ClassVar[Any] = TMazeSettings
    kernel = Maze.kernel
    logs_rewards = True
    usual_protocol = ({"rewards": {"right": 0}},)

    def rows_of(self, settings: TMazeSettings, seed: int, agent: int) -> list[str]:
        wall = "#" * settings.arm
        return [f"G{'.' * (2 * settings.arm - 1)}G", *[f"{wall}.{wall}"] * (settings.stem - 1), f"{wall}S{wall}"]

    def stage(self, settings: Any, seed: int, agent: int) -> MazeStage:
        stage = super().stage(settings, seed, agent)
        stage.names = {"left": [0, 0], "junction": [0, settings.arm], "right": [0, 2 * settings.arm]} | stage.names
        return stage


class TrackSettings(FiniteSettings):
    length: int = Field(20, strict=True, ge=2, le=MAX_SIDE)
    """Cells, with the start and the goal."""
    both_ways: bool = False
    """Run out and back in turn. The way back is row 2, so that each direction has states of its own."""


class TrackPhase(MazePhase):
    in_turn: bool = True
    """In this phase, take the starts in order."""


class LinearTrack(Maze):
    """A straight run from the left end to a goal at the right."""

    Settings: ClassVar[Any] = TrackSettings
    Phase: ClassVar[Any] = TrackPhase
    kernel = Maze.kernel

    def rows_of(self, settings: TrackSettings, seed: int, agent: int) -> list[str]:
        out = f"S{'.' * (settings.length - 2)}G"
        return [out, "#" * len(out), out[::-1]] if settings.both_ways else [out]
