"""Checkpoints."""

from torchsr.trainers.migrations.contents import Checkpoint

# Format 1 saved these only if their feature was on. Otherwise they never change from their first values.
SAVED_IF_USED = [
    "env.schedule.recent",
    "env.parts",
    "env.allowed",
    "agent.*shifts",
    "agent.*value_floor",
    "agent.*least_scale",
]


def checkpoint(file: Checkpoint) -> None:
    file.rename("agent.memory.transitions", "agent.memory.graphs.table")
    file.fresh += SAVED_IF_USED
