"""Fixing what an environment draws at random while it is made, such as FrozenLake's map."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.utils.env_checker import data_equivalence

TRIAL_STEPS = 50


@contextmanager
def seeded(seed: int, agent: int) -> Iterator[None]:
    """Seed the generators that are given no seed. Gymnasium has no argument for that: it seeds only ``reset``.

    A generator of the environment's own may go on to make its noise, so that one differs between agents.
    """
    np_random, default_rng, states = (
        seeding.np_random,
        np.random.default_rng,
        (random.getstate(), np.random.get_state()),
    )
    shared, own = default_rng([seed, 0]), default_rng([seed, 1, agent])

    making = True  # a module that is imported meanwhile may keep hold of these two

    def gymnasiums(seed: int | None = None) -> Any:
        return np_random(int(shared.integers(2**63)) if seed is None and making else seed)

    def numpys(seed: Any = None) -> np.random.Generator:
        return default_rng(own.integers(2**63) if seed is None and making else seed)

    random.seed(seed)
    np.random.seed(seed % 2**32)
    try:
        with patch.object(seeding, "np_random", gymnasiums), patch.object(np.random, "default_rng", numpys):
            yield
    finally:
        making = False
        random.setstate(states[0])
        np.random.set_state(states[1])


def alike(one: gymnasium.Env[Any, Any], other: gymnasium.Env[Any, Any]) -> bool:
    """Return whether two copies have the same table, and answer the same seed and actions alike."""

    def walk(env: gymnasium.Env[Any, Any]) -> tuple[Any, ...]:
        met = [env.reset(seed=0)[0]]
        env.action_space.seed(0)
        for _ in range(TRIAL_STEPS):
            seen, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            met += [seen, float(reward), *([env.reset(seed=len(met))[0]] if terminated or truncated else [])]
        table = getattr(env.unwrapped, "P", None)
        return *met, repr(table) if isinstance(table, dict | list) else ""

    try:
        return data_equivalence(walk(one), walk(other))
    finally:
        one.close()
        other.close()
