"""The W-maze as a MiniGrid environment, for one agent."""

from typing import Any

from gymnasium.spaces import Discrete
from minigrid.core.grid import Grid
from minigrid.core.mission import MissionSpace
from minigrid.core.world_object import Wall
from minigrid.minigrid_env import MiniGridEnv

from torchsr.core.errors import UserError
from torchsr.envs.w_maze.layout import NORTH, ROWS, WELLS, checked_rule, due_arms


def _mission() -> str:
    return "visit the arms in the order that pays"


class MiniGridWMaze(MiniGridEnv):
    """The world ``w-maze`` with MiniGrid's interface and rendering. ``stage`` is how far the rule has come."""

    def __init__(self, rule: str = "LCRC", max_steps: int = 300, **options: Any) -> None:
        try:
            checked_rule(rule)
        except ValueError as error:
            raise UserError(f"{error}.") from None
        size: dict[str, Any] = {"width": len(ROWS[0]), "height": len(ROWS), "agent_view_size": 3}
        super().__init__(MissionSpace(mission_func=_mission), max_steps=max_steps, **size | options)
        self.action_space = Discrete(3)
        self.due, self.stage = due_arms(rule), 0

    def _gen_grid(self, width: int, height: int) -> None:
        self.grid = Grid(width, height)
        for row, line in enumerate(ROWS):
            for column, cell in enumerate(line):
                self.grid.set(column, row, Wall() if cell == "#" else None)
        self.place_agent()
        self.stage = self._rand_int(0, len(self.due))

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, details = super().step(action)
        column, row = self.agent_pos
        paid = (row, column) == WELLS[self.due[self.stage]] and self.agent_dir == NORTH
        self.stage = (self.stage + int(paid)) % len(self.due)
        return observation, float(paid), terminated, truncated, details
