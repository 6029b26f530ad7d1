"""Simple tasks that a model should learn with its default settings."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchsr.analysis.statistics import interval
from torchsr.benchmarks.harness import Figure, Machine
from torchsr.benchmarks.tasks import Table
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.backends.runner import joined
from torchsr.trainers.train.stepping import simulate

T_MAZE = "G...G\n##.##\n##.##\n##S##\n"
TRIALS, LAST_TRIALS = 200, 20
AGENTS = 16
WITH_MEMORY = ("active-inference", "dhtm", "cscg", "lstm", "rwkv")
TABULAR = ("q-learning", "dyna-q", "lookahead", "value-iteration", "sr-td", "sr-mb", "sr-dyna", "context-sr")
ROOM_ROUTE = np.add.outer(np.arange(6), np.arange(8)).sum() / 47  # the mean distance to a corner of the 6×8 room


def held_cue(delay: int, cues: int = 2) -> Table:
    """A cue, so many steps that all look alike, and a choice of as many actions, which pays if it matches the cue."""
    won, lost = cues * (delay + 2), cues * (delay + 2) + 1
    moves = [[state + cues] * cues for state in range(won - cues)]
    moves += [[won if action == cue else lost for action in range(cues)] for cue in range(cues)]
    looks = [*range(cues), *[cues] * (cues * delay), *[cues + 1] * cues, cues + 2, cues + 3]
    env = {"name": "graph", "next_state": [*moves, *[[-1] * cues] * 2], "observations": looks, "goals": [won, lost]}
    return {"env": env | {"start": list(range(cues)), "rewards": {str(won): 1, str(lost): 0}}, "steps": 20_000}


def reversal(maze: str = T_MAZE, max_steps: int = 40) -> Table:
    """The goal at the top left pays, and then the one at the top right."""
    env = {"maze": maze, "max_steps": max_steps, "places": {"L": [0, 0], "R": [0, maze.index("\n") - 1]}}
    return {"env": env, "protocol": [{"rewards": {"L": left, "R": 1 - left}, "episodes": TRIALS} for left in (1, 0)]}


def episodes_of(*tables: Table) -> list[np.ndarray]:
    """Train, and return each agent's episodes."""
    found: list[np.ndarray] = []
    for _, _, blocks in simulate(resolve(gather(list(tables)))):
        counts, records = joined(blocks)
        found += np.split(records, counts.cumsum()[:-1])
    return found


def _each(score: Callable[[np.ndarray], Any], *tables: Table) -> np.ndarray:
    return np.array([score(own) for own in episodes_of(*tables)])


def final(field: str, *tables: Table) -> np.ndarray:
    """Return each agent's mean of ``total_reward`` or ``steps``, over the episodes that end in its run's last tenth."""
    return _each(lambda own: own[field][own["end"] >= 0.9 * own["end"][-1]].mean(), *tables)


def before_and_after(*tables: Table) -> np.ndarray:
    """Return [agent, phase]: the share of a reversal task's last trials that paid."""
    return _each(lambda own: own["total_reward"].reshape(2, TRIALS)[:, -LAST_TRIALS:].mean(1), *tables)


def _mean(name: str, scores: np.ndarray, **target: float) -> Figure:
    found = interval(scores)
    return Figure(name, found.mean, f"± {found.margin:.2f}", **target)


def simple_tasks(machine: Machine) -> Iterator[Figure]:
    """What 16 agents with their default settings learn of a cue, a T-maze and an aliased room, with 95% intervals."""
    run = {"agents": AGENTS, "device": machine.device, "backend": machine.backend, "threads": machine.threads}
    for model in WITH_MEMORY:
        for delay in (1, 2, 3):
            paid = final("total_reward", held_cue(delay), run, {"model": model})
            yield _mean(f"{model}: a cue held across {delay} steps", paid, at_least=0.85)
    for model in TABULAR + WITH_MEMORY:
        before, after = before_and_after(reversal(), run, {"model": model}).T
        yield _mean(f"{model}: T-maze", before, at_least=0.8)
        yield _mean(f"{model}: T-maze reversed", after, at_least=0.7)
    steps = final("steps", {"env": "aliased-room", "model": "active-inference"}, run)
    yield _mean("active-inference: its route in the aliased room / the shortest", steps / ROOM_ROUTE, at_most=2)
