"""SR-TD as people write it today: the same agent and rules as ``sr-td`` with its defaults, in the same maze."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsr.benchmarks.harness import Timing
from torchsr.envs.mazes.builtin import OPEN_FIELD
from torchsr.envs.mazes.text import parse, to_scene

GAMMA, EPSILON, SR_RATE, WEIGHT_RATE = 0.95, 0.1, 0.3, 0.1
_SCENE = to_scene(parse(OPEN_FIELD))
AHEAD, START, GOAL = _SCENE.next_states()[..., 0], _SCENE.starts[0], int(_SCENE.goals.argmax())
STATES, ACTIONS = AHEAD.shape
CPU = torch.device("cpu")


def _timing(agent_steps: int, seconds: float, late_episodes: int) -> Timing:
    return Timing(agent_steps / seconds, agent_steps / 10 / late_episodes if late_episodes else float("inf"))


def numpy_loop(steps: int) -> Timing:
    """One agent, one step at a time."""
    rng, successor, weights = np.random.default_rng(0), np.eye(STATES), np.zeros(STATES)
    state, late_episodes, late = START, 0, steps - steps // 10
    began = time.perf_counter()
    for step in range(steps):
        if rng.random() < EPSILON:
            action = rng.integers(ACTIONS)
        else:
            q = successor[AHEAD[state]] @ weights
            best = np.flatnonzero(q == q.max())
            action = best[rng.integers(len(best))]
        following = AHEAD[state, action]
        here = successor[state]
        change = GAMMA * successor[following] - here
        goal_error = 1 - weights[GOAL]
        weights += WEIGHT_RATE * (change @ weights) / (here @ here) * here
        change[state] += 1
        here += SR_RATE * change
        state = following
        if state == GOAL:
            weights[GOAL] += WEIGHT_RATE * goal_error
            state, late_episodes = START, late_episodes + (step >= late)
    return _timing(steps, time.perf_counter() - began, late_episodes)


@functools.cache
def _jax_program(agents: int, steps: int, device: torch.device) -> Callable[[], Any]:
    import jax
    import jax.numpy as jnp

    def step(carry: Any, draws: Any) -> tuple[Any, Any]:
        successor, weights, state, here = carry
        options = jnp.asarray(AHEAD)[state]
        rows = successor[options]
        q = rows @ weights
        candidates = jnp.cumsum((draws[0] < EPSILON) | (q == q.max()))
        action = jnp.sum(candidates <= draws[1] * candidates[-1])
        following = options[action]
        change, arrived = GAMMA * rows[action] - here, following == GOAL
        goal_change = arrived * (1 - weights[GOAL]) * jax.nn.one_hot(GOAL, STATES)
        weights = weights + WEIGHT_RATE * ((change @ weights) / (here @ here) * here + goal_change)
        successor = successor.at[state].set(here + SR_RATE * (change + jax.nn.one_hot(state, STATES)))
        state = jnp.where(arrived, START, following)
        return (successor, weights, state, successor[state]), arrived

    def live(key: Any) -> Any:
        start = jnp.eye(STATES), jnp.zeros(STATES), jnp.asarray(START), jax.nn.one_hot(START, STATES)
        return jax.lax.scan(step, start, jax.random.uniform(key, (steps, 2)))[1][steps - steps // 10 :].sum()

    with jax.default_device(jax.devices(device.type)[device.index or 0]):
        keys = jax.random.split(jax.random.key(0), agents)
        return functools.partial(jax.jit(jax.vmap(live)).lower(keys).compile(), keys)


def jax_population(agents: int, steps: int, device: torch.device = CPU) -> Timing:
    """A population under ``jit``, ``vmap`` and ``scan``. Compiling is not timed."""
    program = _jax_program(agents, steps, device)
    began = time.perf_counter()
    late_episodes = int(np.asarray(program()).sum())
    return _timing(agents * steps, time.perf_counter() - began, late_episodes)
