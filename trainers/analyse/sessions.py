"""Recording units along a path: a saved agent's own, or an animal's through its fitted model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.indexing import take
from torchsr.core.schedule import CHOOSE, EXPLORE
from torchsr.envs.box import NoisyBox
from torchsr.envs.corridors import Corridors
from torchsr.envs.corridors_view import PLAN, arena
from torchsr.envs.maze import Maze
from torchsr.envs.pinball import Pinball
from torchsr.envs.pinball_table import HIGH, LOW
from torchsr.envs.tabled import TabledEnv
from torchsr.envs.w_maze import WMaze
from torchsr.envs.w_maze_layout import ROWS, layout
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choice_fit import ChoiceFit
from torchsr.trainers.run import Run
from torchsr.trainers.stepping import held_copy
from torchsr.trainers.store.config_toml import resolve_stored

BINS = 16  # along the longer edge of a continuous world
READABLE = ("sr-td", "sr-mb")


class Session(NamedTuple):
    name: str
    shape: tuple[int, int]
    places: np.ndarray
    activity: np.ndarray
    """[step, unit]"""
    rewarded: np.ndarray
    """The site of the reward that the step's move earned, or else -1."""
    ended: np.ndarray
    successors: np.ndarray | None
    """[place, place]"""


def _binned(position: Tensor, low: tuple[float, float], high: tuple[float, float]) -> tuple[Tensor, tuple[int, int]]:
    sides = torch.tensor(high) - torch.tensor(low)
    counts = (BINS * sides / sides.max()).round().clamp(min=1).long()
    column, up = ((position - torch.tensor(low)) / sides * counts).long().clamp(min=0).minimum(counts - 1).T
    return (counts[1] - 1 - up) * counts[0] + column, (int(counts[1]), int(counts[0]))


def whereabouts(env: Env) -> tuple[Tensor, tuple[int, int]]:
    """Return each agent's true place, and the shape of the map of places. A world with no geometry is one row."""
    if isinstance(env, TabledEnv):
        return env.cells[env.place], env.shape if isinstance(env, Maze) else (1, env.numbered)
    if isinstance(env, NoisyBox) and env.spaces.arena:
        return _binned(env.position, (0, 0), env.spaces.arena.size)
    if isinstance(env, Pinball):
        return _binned(env.position, LOW, HIGH)
    if isinstance(env, WMaze | Corridors):
        poses, plan = (layout().poses, ROWS) if isinstance(env, WMaze) else (arena().poses, PLAN)
        row, column, _ = torch.tensor(poses)[env.pose].T
        return row * len(plan[0]) + column, (len(plan), len(plan[0]))
    if not env.spaces.states:
        raise UserError(f"analyse cannot tell where an agent is in {type(env).__name__}.")
    return env.observe().state, (1, env.spaces.states)


def _sites(paid: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Paid places that touch on a map are one site."""
    if min(shape) == 1:
        return paid
    sites = ndimage.label(np.isin(np.arange(shape[0] * shape[1]), paid).reshape(shape), np.ones((3, 3)))[0]
    return np.where(paid >= 0, sites.ravel()[paid], -1)


@torch.no_grad()
def of_run(run: Run, agents: int, steps: int, own_policy: bool) -> Iterator[Session]:
    """Let copies of the first agents go on in their last phase, without learning."""
    config = resolve_stored(run.config | {"device": "cpu"}, run.path)
    chunk = config.run.chunk or config.run.agents
    env, agent = held_copy(config, *run._load(chunk), min(agents, chunk))
    env.schedule.learning[:], env.schedule.modes[:], env.schedule.explores = (
        False,
        CHOOSE if own_policy else EXPLORE,
        True,
    )
    env.schedule.episode_steps.zero_()
    env.reset()
    table, shape, tape = agent.successors(), whereabouts(env)[1], []
    for _ in range(steps):
        seen = env.observe()
        agent.sense(seen, env.moment())
        activity = agent.activity(seen) if table is None else take(table, seen.state)
        if activity is None:
            raise UserError(f"the model {config.model_name} has no SR and no belief, so it has no units to read out.")
        place = whereabouts(env)[0].clone()
        step = env.step(agent.act(seen))[0]
        agent.learn(step)
        reached = env.cells[step.next_observation.state] if isinstance(env, Maze) and not env.has_looks else place
        tape.append(
            (place, activity.clone(), torch.where(step.reward > 0, reached, -1), step.terminated | step.truncated)
        )
    records = [torch.stack(part, 1).numpy() for part in zip(*tape, strict=True)]
    laid_out = (
        None if table is None or getattr(env, "has_looks", False) else env.publish(env.publish(table).mT).mT.numpy()
    )
    for k, (places, activity, rewarded, ended) in enumerate(zip(*records, strict=True)):
        spatial = laid_out is not None and laid_out.shape[1] == shape[0] * shape[1]
        yield Session(
            f"agent-{k}",
            shape,
            places,
            activity,
            _sites(rewarded, shape),
            ended,
            laid_out[k] if spatial and laid_out is not None else None,
        )


def of_fit(found: ChoiceFit, subjects: int | None) -> Iterator[Session]:
    """The units are the columns of M, as it stood at each of the subject's own steps."""
    pairs = [(name, part) for name in found.fits for part in found.model(name).parts if part in READABLE]
    if not pairs:
        raise UserError(f"{found.path} has no model with an SR over states. Fit {' or '.join(READABLE)}.")
    shape = found.data.shape or (1, len(found.data.states))
    for subject, made in list(found.data.subjects.items())[:subjects]:
        for name, part in pairs:
            model, fit = found.model(name), found.fits[name][subject]
            if lost := [key for key in model.learning_names(part) if key in fit.undetermined]:
                values = ", ".join(f"{key} = {fit.parameters[key]:.3g}" for key in lost)
                notify(
                    f"Subject {subject}'s data do not determine these of {name}, so its defaults are used: {values}."
                )
            replayed = model.replay(part, fit.parameters, made, activity=True)
            paid = np.where(made.reward > 0, made.after if found.data.shape else made.state, -1)
            yield Session(
                f"{subject}-{name}" + f"-{part}" * (part != name),
                shape,
                made.state,
                replayed.activity,
                _sites(paid, shape),
                np.diff(made.trial, append=-1) != 0,
                replayed.learner.matrix,
            )
