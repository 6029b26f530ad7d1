"""Turning a Gymnasium environment into tables, where that changes nothing."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import wrappers

from torchsr.envs.finite.graph import MAX_STATES
from torchsr.envs.finite.scene import Tables
from torchsr.envs.gym.masks import mask_of
from torchsr.envs.gym.minigrid.cells import EMPTY, GOAL, HEADINGS, LAVA, WALL, cells_of
from torchsr.envs.gym.minigrid.parts import parts_of
from torchsr.envs.gym.minigrid.task import Task, is_batched, task_of
from torchsr.envs.gym.settings import GymSettings

HARMLESS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
PROBES, TRIAL_STEPS, SWEEPS = 16, 300, 100


class Compiled(NamedTuple):
    tables: Tables
    starts: np.ndarray
    cells: np.ndarray
    """Each state's number for users."""
    numbered: int
    looks: np.ndarray | None = None
    limit: int | None = None
    """The length at which the original cuts its episodes."""
    decay: float = 0.0
    """A reward on an episode's step n is multiplied by 1 − decay · n."""
    remark: str = ""
    parts: np.ndarray | None = None
    """[state, part]"""
    grid: np.ndarray | None = None
    """[row, column]: what each cell holds, in MiniGrid's terms, if the states are cells or poses in cells."""


def is_minigrid(core: Any) -> bool:
    return "minigrid" in sys.modules and isinstance(core, sys.modules["minigrid"].minigrid_env.MiniGridEnv)


def _overrides(core: Any, name: str) -> bool:
    """Return whether a method replaces one of a parent's, to which the table may belong."""
    owners = [kind for kind in type(core).__mro__ if name in vars(kind) and kind is not gymnasium.Env]
    return len(owners) + (name in vars(core)) > 1


def _from_table(core: Any, settings: GymSettings) -> Compiled | str:
    spaces = core.observation_space, core.action_space
    if not hasattr(core, "P") or not all(isinstance(s, gymnasium.spaces.Discrete) and s.start == 0 for s in spaces):
        return "it publishes no transition table"
    if settings.revision > 1 and (_overrides(core, "step") or _overrides(core, "reset")):
        return "it has rules of its own"
    if getattr(core, "fickle_passenger", False):
        return "its passenger's whims are not in its table"
    states, actions = (int(space.n) for space in spaces)
    try:
        rows = [[row for row in core.P[state][action] if row[0] > 0] for state, action in np.ndindex(states, actions)]
        table = np.zeros((len(rows), max(map(len, rows)), 4))
        for entry, outcomes in zip(table, rows, strict=True):
            entry[: len(outcomes)] = outcomes
    except (LookupError, TypeError, ValueError):
        return "its P is not of the form P[state][action] = [(chance, next, reward, ends), …]"
    chance, ahead, reward, ends = table.reshape(states, actions, -1, 4).transpose(3, 0, 1, 2)
    weights = getattr(core, "initial_state_distrib", None)
    starts = (
        np.unique([core.reset(seed=seed)[0] for seed in range(500)]) if weights is None else np.flatnonzero(weights)
    )
    if (len(starts) > 1 if weights is None else np.ptp(np.asarray(weights)[starts]) > 1e-9) or states > MAX_STATES:
        return "its starts are not known to be equally likely, or its states are too many"
    tables = Tables(ahead.astype("i4"), chance.astype("f4"), reward.astype("f4"), ends > 0)
    return Compiled(tables, starts, np.arange(states), states, grid=_grid_of(core, tables))


def _grid_of(core: Any, tables: Tables) -> np.ndarray | None:
    """A cell that ends an episode is a goal, unless it pays less than another. One that is never entered is a wall."""
    shape = getattr(getattr(core, "desc", core), "shape", ())
    if not isinstance(shape, tuple) or len(shape) != 2 or shape[0] * shape[1] != len(tables.chance):
        return None
    pays, ending = np.full(len(tables.chance), -np.inf), tables.ends & (tables.chance > 0)
    np.maximum.at(pays, tables.next_state[ending], tables.reward[ending])
    unentered = ~np.isin(np.arange(len(pays)), tables.next_state[tables.chance > 0])
    return np.select([unentered, np.isinf(pays), pays == pays.max()], [WALL, EMPTY, GOAL], LAVA).reshape(shape)


def _pose(core: Any) -> int:
    return int((core.agent_pos[1] * core.width + core.agent_pos[0]) * 4 + core.agent_dir)


def _from_minigrid(core: Any, settings: GymSettings) -> Compiled | str:
    from minigrid.envs import EmptyEnv, FourRoomsEnv
    from minigrid.minigrid_env import MiniGridEnv

    if any(getattr(type(core), name) is not getattr(MiniGridEnv, name) for name in ("step", "_reward", "gen_obs")):
        return "it has rules of its own"
    layouts, poses = set(), set()
    for seed in [*range(PROBES), settings.layout or 0]:
        core.reset(seed=seed)
        layouts.add(core.grid.encode().tobytes())
        poses.add(_pose(core))
    kinds = np.array(["floor" if cell is None else cell.type for cell in core.grid.grid])
    if not set(kinds) <= {"floor", "wall", "goal", "lava"}:
        return "it has things that move or open"
    if type(core) not in (EmptyEnv, FourRoomsEnv) and len(layouts) + len(poses) > 2:
        return "its layout or its start changes from episode to episode"

    cells = np.flatnonzero(np.repeat(kinds != "wall", 4))
    cell, heading = np.divmod(cells, 4)
    front = cell + HEADINGS[heading] @ [1, core.width]
    ahead = np.tile(cells[:, None], core.action_space.n)
    ahead[:, 0], ahead[:, 1] = cell * 4 + (heading - 1) % 4, cell * 4 + (heading + 1) % 4
    ahead[:, 2] = np.where(kinds[front] == "wall", cells, front * 4 + heading)
    met = np.where(np.arange(ahead.shape[1]) == 2, kinds[front][:, None], "")[..., None]
    tables = Tables(
        cells.searchsorted(ahead)[..., None].astype("i4"),
        np.ones(met.shape, dtype="f4"),
        (met == "goal").astype("f4"),
        np.isin(met, ["goal", "lava"]),
    )
    places = {pose // 4 for pose in poses}
    anywhere = np.isin(cell, list(places)) if len(places) == 1 else kinds[cell] == "floor"
    starts = np.flatnonzero(cells == min(poses) if len(poses) == 1 else anywhere)
    views: dict[bytes, int] = {}
    looks, parts = [], []
    for place, core.agent_dir in zip(cell.tolist(), heading.tolist(), strict=True):
        core.agent_pos = place % core.width, place // core.width
        seen = core.gen_obs()
        looks.append(views.setdefault(view_of(seen), len(views)))
        parts.append(parts_of(seen))
    remark = (
        f"keeps the layout of env.layout = {settings.layout or 0}, where the original draws a new one for each episode"
    )
    return Compiled(
        tables, starts, cells, 4 * len(kinds), np.array(looks) if settings.observe == "view" else None, core.max_steps,
        0.9 / core.max_steps, remark if len(layouts) > 1 else "",
        np.array(parts) if settings.observe == "view" and settings.parts else None, cells_of(core),
    )  # fmt: skip


def view_of(observation: dict[str, Any]) -> bytes:
    return bytes(observation["image"].tobytes()) + bytes([observation["direction"]])


def _best_actions(tables: Tables) -> np.ndarray:
    values = np.zeros(len(tables.chance))
    for _ in range(SWEEPS):
        q = (tables.chance * (tables.reward + 0.99 * ~tables.ends * values[tables.next_state])).sum(2)
        values = q.max(1)
    return np.asarray(q.argmax(1))


def _doubt(core: Any, found: Compiled, settings: GymSettings, state_of: Callable[[Any], int]) -> str | None:
    """Walk the original, and look each move up. It goes at random, and then for the rewards, which chance may miss."""
    rng, (ahead, chance, rewards, ends), age = np.random.default_rng(0), found.tables, 0
    seed, best = settings.layout or 0, _best_actions(found.tables)
    seen, info = core.reset(seed=seed)
    state, planned = found.cells.searchsorted(state_of(seen)), [None] * TRIAL_STEPS * (settings.revision > 1)
    for drawn in [*rng.integers(ahead.shape[1], size=TRIAL_STEPS).tolist(), *planned]:
        if settings.action_mask and mask_of(core, seen, info) is not None:
            return "it masks actions"
        action = int(best[state]) if drawn is None else drawn
        seen, reward, terminated, truncated, info = core.step(action)
        move, state, age = (state, action), found.cells.searchsorted(state_of(seen)), age + 1
        paid = np.isclose(rewards[move] * (1 - found.decay * age), reward, atol=1e-5)
        possible = (chance[move] > 0) & (ahead[move] == state) & paid & (ends[move] == terminated)
        if not possible.any() or (truncated and age != found.limit):
            return "it does not keep to its own table"
        if terminated or truncated:
            state, age = found.cells.searchsorted(state_of(core.reset(seed=seed)[0])), 0
    return None


def _keeps_one_layout(core: Any, settings: GymSettings) -> bool:
    """Return whether FourRooms is to be tables. Its full state would never repeat under ever new layouts."""
    fixed = (getattr(core, name, None) is not None for name in ("_agent_default_pos", "_goal_default_pos"))
    wanted = settings.layout is not None or settings.observe == "state" or any(fixed)
    return wanted and type(core).__name__ == "FourRoomsEnv"


def _from_core(core: Any, settings: GymSettings) -> Compiled | Task | str:
    if settings.revision > 2 and is_batched(core) and not _keeps_one_layout(core, settings):
        return task_of(core)
    found = _from_minigrid(core, settings) if is_minigrid(core) else _from_table(core, settings)
    if isinstance(found, str):
        return found
    return _doubt(core, found, settings, (lambda _: _pose(core)) if is_minigrid(core) else int) or found


def compile_original(settings: GymSettings) -> Compiled | Task | str:
    """Return the tables or the batched task, or why there can be none."""
    env = settings.make()
    try:
        return _compile(env, settings)
    finally:
        env.close()


def _compile(env: gymnasium.Env[Any, Any], settings: GymSettings) -> Compiled | Task | str:
    core, limits = env.unwrapped, []
    while isinstance(env, gymnasium.Wrapper):
        if type(env) not in HARMLESS:
            return f"the wrapper {type(env).__name__} may change it"
        limits += [env._max_episode_steps] if isinstance(env, wrappers.TimeLimit) else []
        env = env.env
    found = _from_core(core, settings)
    if isinstance(found, str):
        return found
    return found._replace(limit=min(filter(None, [*limits, found.limit]), default=None))
