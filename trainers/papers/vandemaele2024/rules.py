"""Which states of a task map stand for a rule."""

import numpy as np
import torch

from torchsr.active_inference.maps import Maps, task_walk
from torchsr.envs.w_maze.guide import WMazeGuide

WARM_UP, VISITS = 15, 79


def rule_nodes(maps: Maps, rule: str) -> np.ndarray:
    """Return the nodes of the task graph that are passed while a rule is followed without error."""
    guide = WMazeGuide((rule,), 1)
    walk = task_walk(maps.space, maps.goals, guide, guide.lessons(np.random.default_rng(0), VISITS, 1.0))
    passed = maps.task.decode(walk)[0, WARM_UP:-WARM_UP]
    return np.flatnonzero(torch.isin(maps.task_graph.states, passed).numpy())
