"""Any observation of a Gymnasium environment as a number."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np

from torchsr.envs.gym.compiler import is_minigrid
from torchsr.envs.gym.settings import GymSettings

SURVEY_STEPS = 2000


def _leaves(observation: Any) -> Iterator[np.ndarray]:
    if isinstance(observation, Mapping | tuple):
        for part in observation.values() if isinstance(observation, Mapping) else observation:
            yield from _leaves(part)
    else:
        yield np.asarray(observation)


def _reals(observation: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(leaf.ravel() for leaf in _leaves(observation) if leaf.dtype.kind == "f")])


class Fingerprints:
    """Hashes an observation. Real numbers are first cut into equal bins: between their bounds where those are finite
    and at most ten times as far apart as a random walk goes, and otherwise over what that walk meets."""

    def __init__(self, settings: GymSettings, env: gymnasium.Env[Any, Any]) -> None:
        self.bins, self.whole_state = settings.bins, settings.observe == "state" and is_minigrid(env.unwrapped)
        met = [_reals(env.reset(seed=0)[0])]
        env.action_space.seed(0)
        for _ in range(SURVEY_STEPS if met[0].size else 0):
            seen, _, terminated, truncated, _ = env.step(env.action_space.sample())
            met += [_reals(seen), *([_reals(env.reset()[0])] if terminated or truncated else [])]
        self.low, self.high, space = np.min(met, 0), np.max(met, 0), env.observation_space
        if isinstance(space, gymnasium.spaces.Box) and met[0].size:
            low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
            tight = high - low <= 10 * (self.high - self.low)
            self.low, self.high = np.where(tight, low, self.low), np.where(tight, high, self.high)

    def __call__(self, observation: Any, core: Any) -> int:
        """Return a number above 0."""
        if self.whole_state:
            observation = (
                core.grid.encode(),
                np.array([*core.agent_pos, core.agent_dir, *(core.carrying.encode() if core.carrying else ())]),
            )
        parts = [leaf.tobytes() for leaf in _leaves(observation) if leaf.dtype.kind != "f"]
        if self.low.size and not self.whole_state:
            shares = np.nan_to_num((_reals(observation) - self.low) / np.maximum(self.high - self.low, 1e-30))
            parts.append((shares * self.bins).clip(0, self.bins - 1).astype(np.int16).tobytes())
        return int.from_bytes(hashlib.blake2b(b"".join(parts), digest_size=7).digest()) + 1
