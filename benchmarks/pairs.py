"""Whether any model that learns earns less than chance with its defaults, in any built-in world that it accepts."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import ttest_ind

from torchsr.benchmarks.harness import Figure, Machine
from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.core.settings import MAX_COUNT
from torchsr.trainers.config import registry
from torchsr.trainers.config.make import make_agent, make_env
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.rollout import rollout

DISCOUNTS = [0.8, 0.9, 0.95, 0.99]
TABULAR = [*(model for model in registry.TABULAR if model != "random"), "context-sr"]
OTHERS = ["active-inference", "ddc", "dhtm", "cscg", "lstm", "rwkv"]
TABULAR_AGENTS = 64  # for each discount
OTHER_AGENTS = 8
RANDOM_AGENTS = 256
STEPS = {"ddc": 100_000} | dict.fromkeys(TABULAR, 40_000)
OTHER_STEPS = 6000
BINNED_STEPS = 10_000  # a move there has so many outcomes that planning is slow
EXEMPT = ("alternating-mazes",)  # each turn is a revaluation and a detour, which some models are known to fail
CLEARLY_LESS = 10  # percent of random's reward
SCORED = 0.25  # the last part of a run


class Task(NamedTuple):
    """A world's keys, and a protocol if it is not the world's own."""

    env: dict[str, Any]
    protocol: list[dict[str, Any]] | None = None


def tasks() -> dict[str, Task]:
    """Return every built-in world as it comes, and the preset that reverses a bandit."""
    reversal = gather(["reversal-80-20"])
    found = {name: Task({"name": name}) for name in registry.ENVS if name not in EXEMPT}
    return found | {"reversal-80-20": Task(reversal["env"], reversal["protocol"])}


def _world(machine: Machine, task: Task, agents: int, seed: int, **keys: Any) -> Env:
    settings = task.env | keys
    return make_env(settings.pop("name"), agents, seed=seed, device=machine.device, protocol=task.protocol, **settings)


def _late_rewards(machine: Machine, env: Env, agent: Agent, steps: int) -> np.ndarray:
    """Return each agent's reward per 1,000 steps at the end of a run, or in the later half of a protocol's phases."""
    how: dict[str, Any] = {"record": False, "backend": machine.backend, "threads": machine.threads}
    phases = len(env.schedule.modes) - 1
    if phases > 1:
        episodes = rollout(env, agent, MAX_COUNT, **how).episodes
        later = episodes[episodes["phase"] >= phases // 2]
        return np.asarray(
            1000 * np.bincount(later["agent"], later["return"]) / np.bincount(later["agent"], later["steps"])
        )
    late = round(SCORED * steps)
    rollout(env, agent, steps - late, **how)
    before = env.schedule.episode_reward.cpu().numpy().copy()
    episodes = rollout(env, agent, late, **how).episodes
    returns = np.bincount(episodes["agent"], episodes["return"], len(before))
    return np.asarray(1000 * (returns + env.schedule.episode_reward.cpu().numpy() - before) / late)


def rewards_beside_chance(
    machine: Machine, model: str, task: Task, seed: int = 0, **settings: Any
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the model's rewards as [agent, discount] and those of ``random``; None if it refuses the world."""
    agents = OTHER_AGENTS
    if model in TABULAR:
        agents = TABULAR_AGENTS * len(DISCOUNTS)
        settings["gamma"] = DISCOUNTS
    keys = {"binned": True} if task.env["name"] == "noisy-box" and model != "ddc" else {}
    env = _world(machine, task, agents, seed, **keys)
    try:
        agent = make_agent(model, env, **settings)
    except UserError:
        return None
    steps = min(STEPS.get(model, OTHER_STEPS), BINNED_STEPS if keys else MAX_COUNT)
    own = _late_rewards(machine, env, agent, steps).reshape(-1, len(DISCOUNTS) if model in TABULAR else 1)
    env = _world(machine, task, RANDOM_AGENTS, seed, **keys)
    return own, _late_rewards(machine, env, make_agent("random", env), steps)


def most_gained(own: np.ndarray, chance: np.ndarray) -> float:
    """Return the upper end of Welch's 95% interval of the gain over chance."""
    if not (own.std() or chance.std()):
        return float(own.mean() - chance.mean())
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of agents that all earn alike
        return float(ttest_ind(own, chance, equal_var=False).confidence_interval().high)


def pairs(machine: Machine) -> Iterator[Figure]:
    """The gain over random's reward per 1,000 steps, in the last quarter of a run and at the worst discount."""
    for model in (*TABULAR, *OTHERS):
        for name, task in tasks().items():
            with contextlib.redirect_stderr(io.StringIO()):
                found = rewards_beside_chance(machine, model, task)
            if found is None:
                continue
            own, chance = found
            worst = own[:, own.mean(0).argmin()]
            label = f"{model}, {name}: {worst.mean():.3g} against {chance.mean():.3g}; the gain is at most"
            yield Figure(label, 100 * most_gained(worst, chance) / abs(chance.mean()), "%", at_least=-CLEARLY_LESS)
