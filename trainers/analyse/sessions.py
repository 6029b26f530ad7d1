"""Recording units along a path: a saved agent's own, or an animal's through its fitted model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.geometry import FloorPlan, Places
from torchsr.core.indexing import take
from torchsr.core.schedule import CHOOSE, EXPLORE
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.result import ChoiceFit, plan_of_layout
from torchsr.trainers.store.config_toml import resolve_stored
from torchsr.trainers.store.run import Run
from torchsr.trainers.train.stepping import held_copy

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
    states: np.ndarray | None = None
    """Where the units are an SR's columns: the number by which users know each one's state."""
    plan: FloorPlan | None = None
    """With the walls and the goals, if it lies on the same grid as the places."""


def _places(env: Env) -> Places:
    if (places := env.true_places()) is None:
        raise UserError(f"analyse cannot tell where an agent is in {type(env).__name__}, which has no true_places.")
    return places


def _on_map(env: Env, table: Tensor | None, agent: int, shape: tuple[int, int]) -> np.ndarray | None:
    """Return an agent's successor matrix as [place, place], if its states are the places."""
    if table is None or env.spaces.hides_place:
        return None
    if (plan := env.floor_plan(agent)) and plan.states.shape == shape:
        laid_out = plan.image(plan.image(table[agent]).flatten(1).T).flatten(1).T.nan_to_num()
    else:
        laid_out = env.to_grid(table[agent], (0, 1))
    return laid_out.numpy() if len(laid_out) == shape[0] * shape[1] else None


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
    env.reset()
    table, shape, tape = agent.successors(), _places(env).shape, []
    plans = [env.floor_plan(k) for k in range(len(env.schedule.time))]
    moves = [plan.moves for plan in plans if plan and plan.moves is not None]
    meant, numbers = torch.stack(moves).flatten(1) if moves else None, env.state_numbers() if moves else None
    states = env.state_numbers().numpy() if table is not None and table.shape[2] == env.spaces.states else None
    for _ in range(steps):
        seen = env.observe()
        agent.sense(seen, env.moment())
        activity = agent.activity(seen) if table is None else take(table, seen.state)
        if activity is None:
            raise UserError(f"the model {config.model_name} has no SR and no belief, so it has no units to read out.")
        place = _places(env).cell.clone()
        step = env.step(agent.act(seen))[0]
        agent.learn(step)
        reached = place  # a move that ends an episode leaves no trace in the world of where it led
        if meant is not None and numbers is not None:
            intended = take(meant, place * env.spaces.actions + step.action)
            observed = numbers[step.next_observation.state] % (shape[0] * shape[1])  # a cue adds a multiple of that
            reached = observed if env.spaces.numbering else intended
        tape.append(
            (place, activity.clone(), torch.where(step.reward > 0, reached, -1), step.terminated | step.truncated)
        )
    records = [torch.stack(part, 1).numpy() for part in zip(*tape, strict=True)]
    for k, (places, activity, rewarded, ended) in enumerate(zip(*records, strict=True)):
        plan, sites = plans[k], _sites(rewarded, shape)
        plan = plan if plan and plan.states.shape == shape else None
        yield Session(f"agent-{k}", shape, places, activity, sites, ended, _on_map(env, table, k, shape), states, plan)


def of_fit(found: ChoiceFit, subjects: int | None) -> Iterator[Session]:
    """The units are the columns of M, as it stood at each of the subject's own steps."""
    pairs = [(name, part) for name in found.fits for part in name.split("+") if part in READABLE]
    if not pairs:
        raise UserError(f"{found.path} has no model with an SR over states. Fit {' or '.join(READABLE)}.")
    shape = found.data.shape or (1, len(found.data.states))
    models = {name: found.model(name) for name, _ in pairs}
    for k, (subject, choices) in enumerate(list(found.data.subjects.items())[:subjects]):
        for name, part in pairs:
            model, fit = models[name], found.fits[name][subject]
            if lost := [key for key in model.read_by(model.part(part)).values() if key in fit.undetermined]:
                values = ", ".join(f"{key} = {fit.parameters[key]:.3g}" for key in lost)
                notify(
                    f"Subject {subject}'s data do not determine these of {name}, so its defaults are used: {values}."
                )
            activity, matrix = found.successors(model, part, k, fit)
            paid = np.where(choices.reward > 0, choices.after if found.data.shape else choices.state, -1)
            yield Session(
                f"{subject}-{name}" + f"-{part}" * (part != name),
                shape,
                choices.state,
                activity,
                _sites(paid, shape),
                np.diff(choices.trial, append=-1) != 0,
                matrix,
                np.arange(activity.shape[1]) if found.data.shape else None,
                plan_of_layout(found, int(choices.layout[-1])),
            )
