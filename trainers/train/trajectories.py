"""Writing a run's steps as ``fit choices`` reads them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from torchsr.core.env import Env, interact
from torchsr.core.geometry import FloorPlan
from torchsr.core.population import Population
from torchsr.core.roles import Agent, consolidate_due, periodic_parts
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.store.tables import write_csv
from torchsr.trainers.train.plan import Plan

MAZES = "mazes"


def _maze_text(plan: FloorPlan) -> str:
    cells = np.where(plan.states >= 0, ".", "#")
    for cell, mark in plan.marks.items():
        cells[cell] = mark
    return "".join("".join(row) + "\n" for row in cells)


def _maze_width(env: Env) -> int | None:
    plan = env.floor_plan()
    return plan.states.shape[1] if plan and plan.moves is not None else None


@torch.no_grad()
def _steps(env: Env, agent: Agent, clock: int) -> tuple[np.ndarray, dict[tuple[int, int], str]]:
    """Return [agent, step, (moved, ended, phase, state, action, reward, next)], and mazes by agent and phase."""
    periodic, tape, mazes, schedule = periodic_parts(agent), [], {}, env.schedule
    is_maze, phase = _maze_width(env) is not None, schedule.phase - 1
    numbers = env.state_numbers() if is_maze else torch.arange(env.spaces.states, device=phase.device)
    for now in range(1, clock + 1):
        for k in (phase != schedule.phase).nonzero()[:, 0].tolist() if is_maze else ():
            if plan := env.floor_plan(k):
                mazes[k, int(schedule.phase[k])] = _maze_text(plan)
        phase, step = schedule.phase.clone(), interact(env, agent)[0]
        state, after = numbers[step.observation.state], numbers[step.next_observation.state]
        parts = step.moved, step.terminated | step.truncated, phase, state, step.action, step.reward, after
        tape.append(torch.stack([part.float() for part in parts], 1).cpu())
        consolidate_due(periodic, now, schedule.time == now)
    return torch.stack(tape, 1).numpy(), mazes


def _rows(config: Config, plan: Plan, folder: Path, clock: int) -> Iterator[Sequence[object]]:
    names: dict[str, str] = {}
    for first, size in plan.chunks():
        env, agent = (module.to(plan.device) for module in config.build(first, size))
        assert isinstance(env, Env) and isinstance(agent, Agent)
        width, (steps, mazes) = _maze_width(env), _steps(env, agent, clock)
        for k, record in enumerate(steps):
            trial, fresh = 0, True
            for _, ended, phase, state, action, reward, after in record[record[:, 0] > 0].tolist():
                if width is None:
                    yield first + k, trial, int(state), int(action), float(f"{reward:.7g}")
                else:
                    maze = names.setdefault(mazes[k, int(phase)], f"m{len(names)}")
                    for cell in (state, after) if fresh else (after,):
                        yield first + k, trial, maze, *divmod(int(cell), width)
                trial, fresh = trial + int(ended), bool(ended)
    for text, name in names.items():
        (folder / MAZES).mkdir(exist_ok=True)
        (folder / MAZES / f"{name}.txt").write_text(text, encoding="utf-8")


def write_trajectories(config: Config, plan: Plan, folder: Path, clock: int) -> None:
    """The loop keeps no steps, so the run is made again from its seed, which on the torch backend gives the same."""
    columns = ("maze", "row", "col") if _maze_width(config.build_env(Population(1))) else ("state", "action", "reward")
    write_csv(folder, "trajectories.csv", ("subject", "trial", *columns), _rows(config, plan, folder, clock))
