"""Small tasks that tell the model families apart, and what an oracle earns in each."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsr.envs.finite.tabled import TabledEnv

Table = dict[str, Any]


class Task(NamedTuple):
    env: Table
    protocol: list[Table]
    ceiling: float | None = None
    """The most that an episode can earn, in a world that has no tables to work it out from."""

    @property
    def scored(self) -> list[int]:
        """The phases that count."""
        return [number for number, phase in enumerate(self.protocol) if phase.get("name") == "scored"]


def _scored(episodes: int, steps: int, **more: Any) -> Table:
    return {"name": "scored", "episodes": episodes, "max_steps": steps, **more}


def _revaluation(rewards: Table, practice: int, change: Table) -> Task:
    """Two choices lead to three goals, of which the middle one lies on both ways (Momennejad et al. 2017). The change
    is met away from the start, and the agent may rest before it is tested there."""
    moves = [[1, 2], [3, 4], [4, 5], [6, 6], [7, 7], [8, 8], [6, 6], [7, 7], [8, 8]]
    env = {"name": "graph", "next_state": moves, "goals": [6, 7, 8], "rewards": rewards, "goals_pay": "exit"}
    learning: list[Table] = [
        {"explore": True, "steps": 2000},
        *[{"steps": practice, "start": [0, 1, 2]}] * (practice > 0),
    ]
    return Task(
        env, [*learning, change | {"in_turn": True}, {"rest": True, "steps": 40}, _scored(10, 4, learn=False, start=0)]
    )


def _cue_task(reliability: float, samples: int) -> Task:
    """A hidden side decides which of two last actions pays. With a reliability of 1, only the first of the steps before
    that shows it; otherwise each shows a noisy cue, and the last also that it is time to choose."""
    states = [(side, step, cue) for side in (0, 1) for step in range(samples) for cue in (0, 1)]
    begin, won, lost = len(states), len(states) + 1, len(states) + 2
    transitions, looks = np.zeros((lost + 1, 2, lost + 1)), []
    for number, (side, step, cue) in enumerate(states):
        chance, last = reliability if cue == side else 1 - reliability, step == samples - 1
        earlier = [begin] if step == 0 else [states.index((side, step - 1, shown)) for shown in (0, 1)]
        transitions[earlier, :, number] = chance / (2 if step == 0 else 1)
        if last:
            transitions[number, side, won] = transitions[number, 1 - side, lost] = 1
        looks.append(2 + 2 * last + cue if reliability < 1 or step == 0 else 4 + last)
    env = {"name": "graph", "transitions": transitions.tolist(), "start": begin, "goals": [won, lost]}
    env |= {"rewards": {str(won): 1.0}, "observations": [*looks, 0, 1, 6]}
    return Task(env, [{"steps": 20_000}, _scored(200, samples + 1, learn=False)])


def _switching() -> Task:
    """Two mazes, which differ in a wall and the goal, take turns. The first episode back in each is scored."""
    mazes = ["G#...\n.....\n..S#.\n", "...#G\n.....\n.#S..\n"]
    practice = [{"maze": maze, "max_steps": 30, "steps": 1000, "explore": True} for maze in mazes]
    practice += [{"maze": maze, "max_steps": 30, "steps": 1000} for maze in mazes]
    turns = [[_scored(1, 10, maze=maze), {"max_steps": 30, "steps": 500}] for maze in mazes * 2]
    return Task({"maze": mazes[0]}, [*practice, *(phase for turn in turns for phase in turn)])


def _practised(world: str, steps: int, episodes: int, ceiling: float) -> Task:
    return Task({"name": world}, [{"steps": steps}, {"name": "scored", "episodes": episodes, "learn": False}], ceiling)


_REWARDS = {"6": 0.0, "7": 0.25, "8": 1.0}
TASKS = {
    "reward revaluation": _revaluation(
        _REWARDS, 0, {"episodes": 600, "place": [6, 8], "rewards": {"6": 1.0, "8": 0.0}}
    ),
    "transition revaluation": _revaluation(
        {"6": 0.5, "7": 0.0, "8": 1.0}, 0, {"episodes": 600, "place": 5, "walls": 8, "goals": [6, 7], "explore": True}
    ),
    "policy revaluation": _revaluation(
        {"6": 0.0, "7": 0.25, "8": 0.5}, 1000, {"episodes": 600, "place": 6, "rewards": {"6": 1.0}}
    ),
    "aliasing": _cue_task(1, 3),
    "observation noise": _cue_task(0.7, 5),
    "context switches": _switching(),
    "noisy box": _practised("noisy-box", 40_000, 10, ceiling=500),  # each of 500 steps at the reward's peak
    "MiniGrid MemoryS7": _practised("gym:MiniGrid-MemoryS7-v0", 20_000, 20, ceiling=1),
    "MiniGrid DoorKey-5x5": _practised("gym:MiniGrid-DoorKey-5x5-v0", 20_000, 20, ceiling=1),
}


def expected_return(env: TabledEnv, phase: int, best: bool) -> float:
    """Return what an episode of a phase earns: for an oracle that knows the state and the tables, or at random."""
    layout, states = int(env.layout[0, phase]), len(env.cells)
    rows, values = slice(layout * states, (layout + 1) * states), torch.zeros(states)
    offered = env.available[rows]
    for _ in range(int(env.schedule.limits[0, phase, 2])):
        q = (env.chance[rows] * (env.reward[rows] + values[env.next_state[rows]] * ~env.ends[rows])).sum(2)
        values = q.masked_fill(~offered, -torch.inf).amax(1) if best else q.sum(1) / offered.sum(1)
    return float(values[env.starts[layout, : env.start_count[layout]]].mean())
