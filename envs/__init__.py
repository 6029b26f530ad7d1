"""The built-in worlds. Each is imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsr.envs.box.world import NoisyBox
    from torchsr.envs.corridors.world import Corridors
    from torchsr.envs.finite.graph import Graph
    from torchsr.envs.gym.compiled import GymWorld
    from torchsr.envs.gym.live import LiveWorld
    from torchsr.envs.gym.minigrid.world import MiniGridWorld
    from torchsr.envs.mazes.aliased_room import AliasedRoom
    from torchsr.envs.mazes.alternating_mazes import AlternatingMazes
    from torchsr.envs.mazes.builtin import DetourMaze, FourRooms, LatentMaze, OpenField, RevaluationMaze
    from torchsr.envs.mazes.maze import Maze
    from torchsr.envs.mazes.random_maze import RandomMaze
    from torchsr.envs.pinball.world import BlockedPinball, Pinball, PinballMaze
    from torchsr.envs.tasks.choices import Bandit, RadialMaze, TwoStep
    from torchsr.envs.tasks.tracks import LinearTrack, TMaze
    from torchsr.envs.w_maze.world import WMaze

__all__ = [
    "AliasedRoom",
    "AlternatingMazes",
    "Bandit",
    "BlockedPinball",
    "Corridors",
    "DetourMaze",
    "FourRooms",
    "Graph",
    "GymWorld",
    "LatentMaze",
    "LinearTrack",
    "LiveWorld",
    "Maze",
    "MiniGridWorld",
    "NoisyBox",
    "OpenField",
    "Pinball",
    "PinballMaze",
    "RadialMaze",
    "RandomMaze",
    "RevaluationMaze",
    "TMaze",
    "TwoStep",
    "WMaze",
]

_HOMES = {
    "AliasedRoom": "envs.mazes.aliased_room",
    "AlternatingMazes": "envs.mazes.alternating_mazes",
    "Bandit": "envs.tasks.choices",
    "BlockedPinball": "envs.pinball.world",
    "Corridors": "envs.corridors.world",
    "DetourMaze": "envs.mazes.builtin",
    "FourRooms": "envs.mazes.builtin",
    "Graph": "envs.finite.graph",
    "GymWorld": "envs.gym.compiled",
    "LatentMaze": "envs.mazes.builtin",
    "LinearTrack": "envs.tasks.tracks",
    "LiveWorld": "envs.gym.live",
    "Maze": "envs.mazes.maze",
    "MiniGridWorld": "envs.gym.minigrid.world",
    "NoisyBox": "envs.box.world",
    "OpenField": "envs.mazes.builtin",
    "Pinball": "envs.pinball.world",
    "PinballMaze": "envs.pinball.world",
    "RadialMaze": "envs.tasks.choices",
    "RandomMaze": "envs.mazes.random_maze",
    "RevaluationMaze": "envs.mazes.builtin",
    "TMaze": "envs.tasks.tracks",
    "TwoStep": "envs.tasks.choices",
    "WMaze": "envs.w_maze.world",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsr.envs' has no attribute {name!r}")
    return getattr(import_module(f"torchsr.{_HOMES[name]}"), name)
