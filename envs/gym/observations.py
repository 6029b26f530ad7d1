"""Any observation of a Gymnasium environment as a number, and as its parts."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from torchsr.core.errors import UserError
from torchsr.envs.gym.compiler import is_minigrid
from torchsr.envs.gym.minigrid import parts as minigrid
from torchsr.envs.gym.minigrid.task import is_batched
from torchsr.envs.gym.settings import GymSettings

SURVEY_STEPS, SURVEY_RESETS = 2000, 16
MOST_SYMBOLS = 2500  # parts × the symbols of the largest; an agent's linear head grows with the square of this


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

    def binned(self, observation: Any) -> np.ndarray:
        """Return the bin of each real number."""
        shares = np.nan_to_num((_reals(observation) - self.low) / np.maximum(self.high - self.low, 1e-30))
        return np.asarray((shares * self.bins).clip(0, self.bins - 1).astype(np.int16))

    def __call__(self, observation: Any, core: Any) -> int:
        """Return a number above 0."""
        if self.whole_state:
            observation = (
                core.grid.encode(),
                np.array([*core.agent_pos, core.agent_dir, *(core.carrying.encode() if core.carrying else ())]),
            )
        parts = [leaf.tobytes() for leaf in _leaves(observation) if leaf.dtype.kind != "f"]
        if self.low.size and not self.whole_state:
            parts.append(self.binned(observation).tobytes())
        return int.from_bytes(hashlib.blake2b(b"".join(parts), digest_size=7).digest()) + 1


def _with_spaces(observation: Any, space: Any) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the leaves in the order of ``_leaves``, each with its space."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys: Any = observation if isinstance(space, spaces.Dict) else range(len(space))
        for key in keys:
            yield from _with_spaces(observation[key], space[key])
    else:
        yield np.asarray(observation).ravel(), space


def _bounds(space: Any, bins: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the least value of each entry and how many values it has, if the space can tell."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return np.ravel(space.start), np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
    if not isinstance(space, spaces.Box | spaces.MultiBinary):
        return None
    zeros = np.zeros(space.shape).ravel()
    if isinstance(space, spaces.MultiBinary) or np.dtype(space.dtype).kind == "f":
        return zeros, zeros + (2 if isinstance(space, spaces.MultiBinary) else bins)
    return space.low.ravel(), space.high.ravel().astype(float) - space.low.ravel() + 1


class Parts:
    """Splits an observation into symbols: one for each entry of a vector, tuple or dictionary, or cell of a view.

    ``sizes`` is empty where that would lose something, as with a mission that changes, or give too many.
    """

    def __init__(self, settings: GymSettings, env: gymnasium.Env[Any, Any], fingerprints: Fingerprints) -> None:
        self.fingerprints, self.space, self.name, core = fingerprints, env.observation_space, settings.id, env.unwrapped
        self.is_view = is_minigrid(core) and self.space is core.observation_space
        sizes: list[float] = []
        if settings.parts and not fingerprints.whole_state:
            sizes = self._view_sizes(env) if self.is_view else self._entry_sizes(env)
        self.sizes = tuple(map(int, sizes)) if 1 < len(sizes) <= MOST_SYMBOLS / max(sizes, default=1) else ()

    def _view_sizes(self, env: Any) -> list[float]:
        core = env.unwrapped
        if len({env.reset(seed=seed)[0].get("mission") for seed in range(SURVEY_RESETS)}) > 1:
            return []
        usual = (
            env.spec and not env.spec.additional_wrappers and (is_batched(core) or type(core).__name__ == "EmptyEnv")
        )
        symbols = minigrid.USUAL_SYMBOLS if usual else int(minigrid.SYMBOLS.max()) + 1
        return list(minigrid.part_sizes(core.agent_view_size, symbols))

    def _entry_sizes(self, env: gymnasium.Env[Any, Any]) -> list[float]:
        leaves = [space for _, space in _with_spaces(env.reset(seed=0)[0], self.space)]
        bounds = [_bounds(space, self.fingerprints.bins) for space in leaves]
        return [] if None in bounds else [size for each in bounds if each for size in each[1].tolist()]

    def __call__(self, observation: Any) -> np.ndarray:
        if self.is_view:
            found = minigrid.parts_of(observation)
        else:
            found = np.concatenate([*self._entries(observation)]).astype(np.int64)
        if len(found) != len(self.sizes) or ((found < 0) | (found >= self.sizes)).any():
            raise UserError(
                f"'gym:{self.name}' showed {observation}, which is not in its observation space, {self.space}. "
                "Correct that space, or --set env.parts=false."
            )
        return found

    def _entries(self, observation: Any) -> Iterator[np.ndarray]:
        bins = self.fingerprints.binned(observation)
        for values, space in _with_spaces(observation, self.space):
            bounds = _bounds(space, self.fingerprints.bins)
            assert bounds
            if values.dtype.kind == "f":
                own, bins = bins[: len(values)], bins[len(values) :]
                yield own
            else:
                yield values.astype(np.int64) - bounds[0]
