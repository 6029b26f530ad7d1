"""Letting a few agents go on, and noting what a film of them needs."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.geometry import FloorPlan
from torchsr.core.periodic import do_work_due
from torchsr.core.roles import Agent, Observation, periodic_parts
from torchsr.core.sketch import Line, Sketch, flipped, wrapped
from torchsr.trainers.figures.maps import plan_of
from torchsr.trainers.figures.moments import after_each_move

SHOWN = ("values", "belief")


class Shot(NamedTuple):
    """One agent in one frame."""

    sketch: Sketch | None
    view: np.ndarray | None
    """What it sees, in a world of images."""
    mind: np.ndarray | None
    """Its values or its belief, as [row, column]."""
    walls: list[Line]
    """The thin walls of that map."""
    episode: int
    steps: int
    total_reward: float
    ended: bool


class Take(NamedTuple):
    """One agent's film."""

    shots: list[Shot]
    shows: str | None


def can_be_drawn(env: Env) -> bool:
    return env.sketch_frame(0) is not None or env.spaces.image is not None


def _read(agent: Agent, seen: Observation, what: str | None) -> Tensor | None:
    return None if what is None else agent.values() if what == "values" else agent.activity(seen)


def _choice(env: Env, agent: Agent, wanted: str | None) -> str | None:
    """By default the belief is shown where observations hide the place, since values then make no map."""
    offered = [what for what in SHOWN if _read(agent, env.observe(), what) is not None]
    if wanted and wanted not in offered:
        raise UserError(f"--show {wanted}: the model {type(agent).__name__} has no {wanted}.")
    hidden = env.spaces.hides_place or env.spaces.image
    return wanted or (offered[-1 if hidden else 0] if offered else None)


def _mind(
    env: Env, agent: Agent, k: int, sketch: Sketch | None, numbers: Tensor, shows: str | None
) -> tuple[np.ndarray, list[Line]]:
    if shows == "values":
        plan = plan_of(env, agent, len(numbers), k)
        if len(plan.states) > 1 or env.floor_plan(k):
            return plan.image(numbers).numpy(), flipped(plan.walls)
        if sketch and sketch.states is not None and len(numbers) == env.spaces.states:
            return FloorPlan(sketch.states).image(numbers).numpy(), []
    return wrapped(numbers.flatten().float(), torch.nan).numpy().copy(), []


@torch.no_grad()
def shoot(env: Env, agent: Agent, steps: int, show: str | None = None, periodic: bool = True) -> list[Take]:
    """Begin a new episode and step the Modules, which changes them. The end of an episode has a frame of its own."""
    env.reset()
    schedule, agents, shows = env.schedule, range(len(env.schedule.time)), _choice(env, agent, show)
    films: list[list[Shot]] = [[] for _ in agents]
    arrivals: list[Sketch | None] = []
    parts, episodes = periodic_parts(agent) * periodic, [0 for _ in agents]

    def view(seen: Observation, k: int) -> np.ndarray | None:
        return seen.state[k].numpy().copy() if env.spaces.image else None

    def arrive() -> None:
        arrivals[:] = map(env.sketch_frame, agents)

    with after_each_move(env, arrive):
        for _ in range(steps):
            agent.sense(seen := env.observe(), env.moment())
            numbers = _read(agent, seen, shows)
            for k, film in enumerate(films):
                sketch = arrivals[k] if film and not film[-1].ended else env.sketch_frame(k)
                mind, walls = (None, []) if numbers is None else _mind(env, agent, k, sketch, numbers[k], shows)
                counts = int(schedule.episode_steps[k]), float(schedule.episode_reward[k])
                film.append(Shot(sketch, view(seen, k), mind, walls, episodes[k], *counts, False))
            step, episode = env.step(agent.act(seen))
            agent.learn(step)
            now = int(schedule.time.max())
            do_work_due(parts, schedule, now)
            for k in episode.steps.nonzero()[:, 0].tolist():
                last = films[k][-1]._replace(sketch=arrivals[k], view=view(step.next_observation, k), ended=True)
                films[k].append(last._replace(steps=int(episode.steps[k]), total_reward=float(episode.total_reward[k])))
                episodes[k] += 1
    return [Take(film, shows) for film in films]
