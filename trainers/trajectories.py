"""Writing a run's steps as ``fit choices`` reads them."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from torchsr.core.env import Env, interact
from torchsr.core.roles import Agent, Periodic
from torchsr.envs.maze import Maze
from torchsr.trainers.config import Config
from torchsr.trainers.plan import Plan
from torchsr.trainers.store.tables import write_csv

MAZES = "mazes"


@torch.no_grad()
def _steps(env: Env, agent: Agent, clock: int) -> np.ndarray:
    """Return [agent, step, (moved, ended, layout, state, action, reward, next state)]."""
    periodic, tape = [part for part in agent.modules() if isinstance(part, Periodic)], []
    for now in range(1, clock + 1):
        rows = env.rows().clone() if isinstance(env, Maze) else env.schedule.phase
        step = interact(env, agent)[0]
        states, layout = (step.observation.state, step.next_observation.state), rows * 0
        if isinstance(env, Maze):
            layout, states = rows // len(env.cells), (env.cells[states[0]], env.cells[states[1]])
        parts = step.moved, step.terminated | step.truncated, layout, states[0], step.action, step.reward, states[1]
        tape.append(torch.stack([part.float() for part in parts], 1).cpu())
        for part in (part for part in periodic if now % part.period == 0):
            part.consolidate(env.schedule.time == now)
    return torch.stack(tape, 1).numpy()


def _maze_text(env: Maze, layout: int) -> str:
    rows = slice(layout * len(env.cells), (layout + 1) * len(env.cells))
    cells = np.where(env.on_grid(~env.walls[rows]).cpu(), ".", "#")
    cells[env.cells[env.starts[layout]].cpu().numpy()], cells[env.on_grid(env.goals[rows]).cpu().numpy()] = "S", "G"
    return "".join("".join(row) + "\n" for row in cells.reshape(env.shape))


def _rows(config: Config, plan: Plan, folder: Path, clock: int) -> Iterator[Sequence[object]]:
    names: dict[str, str] = {}
    for first, size in plan.chunks():
        env, agent = (module.to(plan.device) for module in config.build(first, size))
        assert isinstance(env, Env) and isinstance(agent, Agent)
        mazes: dict[int, str] = {}
        for subject, own in enumerate(_steps(env, agent, clock), first):
            trial, fresh = 0, True
            for _, ended, layout, state, action, reward, after in own[own[:, 0] > 0].tolist():
                if not isinstance(env, Maze):
                    yield subject, trial, int(state), int(action), float(f"{reward:.7g}")
                else:
                    if layout not in mazes:
                        mazes[layout] = names.setdefault(_maze_text(env, int(layout)), f"m{len(names)}")
                    for cell in (state, after) if fresh else (after,):
                        yield subject, trial, mazes[layout], *divmod(int(cell), env.shape[1])
                trial, fresh = trial + int(ended), bool(ended)
    for text, name in names.items():
        (folder / MAZES).mkdir(exist_ok=True)
        (folder / MAZES / f"{name}.txt").write_text(text, encoding="utf-8")


def write_trajectories(config: Config, plan: Plan, folder: Path, clock: int) -> None:
    """The loop keeps no steps, so the run is made again from its seed, which on the torch backend gives the same."""
    columns = ("maze", "row", "col") if issubclass(config.env_class, Maze) else ("state", "action", "reward")
    write_csv(folder, "trajectories.csv", ("subject", "trial", *columns), _rows(config, plan, folder, clock))
