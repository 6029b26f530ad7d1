"""Writing a run's steps as ``fit choices`` reads them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from torchsr.core.env import Env, interact
from torchsr.core.geometry import FloorPlan
from torchsr.core.periodic import do_work_due
from torchsr.core.population import Population
from torchsr.core.roles import Agent, periodic_parts
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import notify
from torchsr.trainers.store.folder import write_text
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.plan import Plan

MAZES = "mazes"
POSITIONS = ("subject", "trial", "maze", "row", "col")
DECISIONS = ("subject", "trial", "state", "action", "reward")


def _maze_text(plan: FloorPlan) -> str:
    cells = np.where(plan.states >= 0, ".", "#")
    for cell, mark in plan.marks.items():
        cells[cell] = mark
    return "".join("".join(row) + "\n" for row in cells)


def _maze_width(env: Env) -> int | None:
    plan = env.floor_plan()
    return plan.states.shape[1] if plan and plan.moves is not None and not env.logs_rewards else None


@torch.no_grad()
def _steps(env: Env, agent: Agent, clock: int) -> tuple[np.ndarray, dict[tuple[int, int], str]]:
    """Return [agent, step, (moved, ended, phase, state, action, reward, next)], and mazes by agent and phase."""
    periodic, tape, mazes, schedule = periodic_parts(agent), [], {}, env.schedule
    is_maze, phase = _maze_width(env) is not None, schedule.phase - 1
    own_numbers = torch.arange(env.spaces.states, device=phase.device)
    numbers = env.state_numbers() if is_maze or env.logs_rewards else own_numbers
    for now in range(1, clock + 1):
        for k in (phase != schedule.phase).nonzero()[:, 0].tolist() if is_maze else ():
            if plan := env.floor_plan(k):
                mazes[k, int(schedule.phase[k])] = _maze_text(plan)
        phase, step = schedule.phase.clone(), interact(env, agent)[0]
        state, after = numbers[step.observation.state], numbers[step.next_observation.state]
        parts = step.moved, step.terminated | step.truncated, phase, state, step.action, step.reward, after
        tape.append(torch.stack([part.float() for part in parts], 1).cpu())
        do_work_due(periodic, schedule, now)
    return torch.stack(tape, 1).numpy(), mazes


class _Replay:
    """The loop keeps no steps, so the run is made again from its seed, which on the torch backend gives the same."""

    def __init__(self, config: Config, plan: Plan, clock: int) -> None:
        self.config, self.plan, self.clock = config, plan, clock
        self.mazes: dict[str, str] = {}
        """The name of each, by its text."""
        self.payments: set[tuple[bool, float]] = set()
        """Whether a move entered a goal, and what it paid."""

    def _moves(self) -> Iterator[tuple[int, int, bool, str, int, int, float, int]]:
        """Yield the subject, the trial, whether that begins, the maze, the state, action, reward and next state."""
        for first, size in self.plan.chunks():
            env, agent = (module.to(self.plan.device) for module in self.config.build(first, size))
            assert isinstance(env, Env) and isinstance(agent, Agent)
            steps, mazes = _steps(env, agent, self.clock)
            for k, record in enumerate(steps):
                trial, fresh = 0, True
                for _, ended, phase, state, action, reward, after in record[record[:, 0] > 0].tolist():
                    maze = mazes.get((k, int(phase)), "")
                    yield first + k, trial, fresh, maze, int(state), int(action), reward, int(after)
                    trial, fresh = trial + int(ended), bool(ended)

    def decisions(self) -> Iterator[Sequence[object]]:
        for subject, trial, _, _, state, action, reward, _ in self._moves():
            yield subject, trial, state, action, float(f"{reward:.7g}")

    def positions(self, width: int, with_rewards: bool) -> Iterator[Sequence[object]]:
        for subject, trial, fresh, maze, state, _, reward, after in self._moves():
            name = self.mazes.setdefault(maze, f"m{len(self.mazes)}")
            self.payments.add((maze[after + after // width] == "G", reward))
            entered = [(state, 0.0), (after, reward)] if fresh else [(after, reward)]
            for cell, paid in entered:
                row = (subject, trial, name, *divmod(cell, width))
                yield (*row, float(f"{paid:.7g}")) if with_rewards else row

    def goals_alone_paid(self) -> bool:
        """Return whether the moves paid as a fit takes them to in a maze: alike on entering each goal, and else not."""
        paid = self.payments - {(False, 0.0)}
        return len(paid) <= 1 and all(goal and reward > 0 for goal, reward in paid)


def write_trajectories(config: Config, plan: Plan, folder: Path, clock: int) -> None:
    replay, width = _Replay(config, plan, clock), _maze_width(config.build_env(Population(1)))
    if width is None:
        write_csv(folder, "trajectories.csv", DECISIONS, replay.decisions())
        return
    write_csv(folder, "trajectories.csv", POSITIONS, replay.positions(width, with_rewards=False))
    for text, name in replay.mazes.items():
        write_text(folder, f"{MAZES}/{name}.txt", text)
    if not replay.goals_alone_paid():
        write_csv(folder, "trajectories.csv", (*POSITIONS, "reward"), replay.positions(width, with_rewards=True))
        write_csv(folder, "decisions.csv", DECISIONS, replay.decisions())
        notify("This run did not pay alike at each goal and nowhere else, so the table to fit is decisions.csv.")
