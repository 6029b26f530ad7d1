"""Recognising one of MiniGrid's own environments as a task that can be batched."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.envs.gym.minigrid.cells import EMPTY, LAVA, UNSEEN, WALL, cells_of
from torchsr.envs.gym.minigrid.layouts import ANY_HEADING, FAMILIES, Family, Layouts, all_layouts

PROBES = 8
WIDEST_VIEW = 9  # the table of sightlines has 4 ** size entries


class Task(NamedTuple):
    family: Family
    layouts: Layouts
    view_size: int
    through_walls: bool
    max_steps: int
    """The original's, by which its reward shrinks."""
    limit: int | None = None
    """The length at which episodes are cut, which a wrapper may shorten."""


def is_batched(original: Any) -> bool:
    kind = type(original)
    return kind.__module__.startswith("minigrid.envs.") and kind.__name__ in FAMILIES


def _options(original: Any) -> list[int]:
    """Return what its family's layouts depend on, beside the size."""
    options = [int(getattr(original, name)) for name in ("random_length", "num_crossings") if hasattr(original, name)]
    if hasattr(original, "obstacle_type"):
        options.insert(0, {"Lava": LAVA, "Wall": WALL}.get(original.obstacle_type.__name__, UNSEEN))
    return options


def layout_of(original: Any, task: Task) -> int | None:
    """Return which of a task's layouts an original has just drawn, if its start and its item are as they should be."""
    grid, (x, y), (_, grids, starts) = cells_of(original), original.agent_pos, task.layouts
    items = (grid == task.family.item) & (grid != EMPTY)
    alike = (grids == np.where(items, EMPTY, grid)).all((1, 2)) & starts[:, y, x] & starts[:, items].all(1)
    usual = UNSEEN not in grid and task.family.heading in (ANY_HEADING, original.agent_dir)
    return int(alike.argmax()) if usual and alike.any() else None


def task_of(original: Any) -> Task | str:
    """Return the task of an original for which ``is_batched`` holds, or why it must run itself."""
    family = FAMILIES[type(original).__name__]
    if original.agent_view_size > WIDEST_VIEW:
        return f"its view is wider than {WIDEST_VIEW} cells"
    if (layouts := all_layouts(family, original.width, *_options(original))) is None:
        return "it has too many layouts to list"
    task = Task(
        family, layouts, original.agent_view_size, original.see_through_walls, original.max_steps, original.max_steps
    )
    for seed in range(PROBES):
        original.reset(seed=seed)
        if layout_of(original, task) is None:
            return "it draws layouts that torchsr does not know"
    return task
