"""Which Gymnasium environment, and how it is made."""

import copy
import os
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, Self

import gymnasium
from pydantic import Field

from torchsr.core.env import EnvSettings
from torchsr.core.errors import UserError
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.envs.gym import draws

if TYPE_CHECKING:
    from torchsr.envs.gym.compiler import Compiled
    from torchsr.envs.gym.minigrid.task import Task


class GymSettings(EnvSettings):
    id: str
    """What follows `gym:` in the world's name."""
    kwargs: dict[str, Any] = Field(default_factory=dict)
    """Passed to `gymnasium.make`. A list here is no sweep, and `"None"` is Python's None."""
    wrappers: list[str] = Field(default_factory=list)
    """Each as `module:Class`, applied in order."""
    compile: bool = True
    """Turn it into tables where that is faithful. False always runs the original."""
    observe: Literal["view", "state"] = "view"
    """In MiniGrid: the view and direction that it shows, or the full state."""
    layout: int | None = Field(None, strict=True, ge=0)
    """In MiniGrid's FourRooms: keep the layout of this seed. By default each episode has a new one."""
    states: int = Field(512, strict=True, ge=2, le=65_536)
    """The distinct observations that an agent can number, in a batched MiniGrid or where the original runs."""
    share_numbers: bool = Field(False, strict=True)
    """Once those are used up, let new observations share numbers. By default the run stops."""
    bins: int = Field(6, strict=True, ge=2, le=1000)
    """The parts into which each real-valued observation is cut."""
    parts: bool = Field(True, strict=True)
    """Show [an observation's parts](gymnasium.md#observations-with-parts) beside its number."""
    action_mask: bool | None = None
    """Keep to the actions that the original's mask allows. Default: true, but for Taxi, whose mask is only a hint."""
    seed: int | None = Field(None, strict=True, ge=0, lt=2**63)
    """Fixes what the original draws while it is made, such as a random map. By default it is the run's."""
    revision: Literal[1, 2, 3] = 3
    """Keeps [the world of a stored run](gymnasium.md#stored-runs). A stored config without it has 1."""

    def with_run_seed(self, seed: int) -> Self:
        self.seed = seed if self.seed is None else self.seed
        with self.make() as env:
            kind, given = type(env.unwrapped), env.spec.kwargs if env.spec else {}
            own = kind.__module__.startswith("gymnasium.")
            if own and kind.__name__ == "FrozenLakeEnv" and given.get("desc") is given.get("map_name", "") is None:
                self.kwargs = self.kwargs | {"desc": [b"".join(row).decode() for row in env.get_wrapper_attr("desc")]}
        if self.action_mask is None:
            self.action_mask = self.revision > 1 and not any(base.__name__ == "TaxiEnv" for base in kind.__mro__)
        return self

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        from torchsr.envs.gym.compiler import Compiled, is_minigrid

        with self.make() as env:
            minigrid, space = is_minigrid(env.unwrapped), env.observation_space
            limit = env.spec.max_episode_steps if env.spec else None
        tabled = isinstance(self.compiled, Compiled)
        numbered = tabled or isinstance(space, gymnasium.spaces.Discrete)
        reasons = {
            "observe": not minigrid and "it is for MiniGrid",
            "layout": not (minigrid and tabled) and "it is for MiniGrid's FourRooms",
            "states": numbered and "the observations have their numbers already",
            "bins": (numbered or minigrid) and "no observation is a real number",
            "parts": self.parts and not spaces.parts and "its observations cannot be split into parts",
            "max_steps": limit and self.max_steps and min(values_of(self.max_steps)) > limit
            and f"the original ends its episodes after {limit} steps. env.kwargs.max_episode_steps lengthens them",
        }  # fmt: skip
        return {key: reason for key, reason in reasons.items() if isinstance(reason, str)}

    def startup_notices(self) -> list[str]:
        found = []
        with self.make() as env:
            info = env.reset(seed=0)[1]
            if not self.action_mask and "action_mask" in info:
                found.append(
                    f"'gym:{self.id}' has an action mask, which is not used. --set env.action_mask=true keeps to it."
                )
        if not draws.alike(self.make(), self.make()):
            found.append(
                f"warning: two copies of 'gym:{self.id}' answer the same seed and actions differently, so this run "
                "cannot be repeated or resumed exactly, and compared models may meet different worlds. If it takes a "
                "seed, give that in env.kwargs."
            )
        if self.revision == 1:
            found.append("This config was stored with env.revision = 1; see docs/gymnasium.md. A new run can take 3.")
        return found

    def make(self, agent: int = 0) -> gymnasium.Env[Any, Any]:
        """Return an agent's original, or raise ``UserError``."""
        if self.id.startswith(("MiniGrid", "BabyAI")):
            os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
            import_module("minigrid")
        try:
            if ":" in self.id:  # before the generators are replaced, which an import would keep hold of
                import_module(self.id.partition(":")[0])
            wrappers = [
                getattr(import_module(name.partition(":")[0]), name.partition(":")[2]) for name in self.wrappers
            ]
            nones = [
                key
                for key, value in self.kwargs.items()
                if self.revision > 1 and isinstance(value, str) and value == "None"
            ]
            kwargs = copy.deepcopy(self.kwargs) | dict.fromkeys(nones)
            if self.id.startswith(("MiniGrid", "BabyAI")):  # which hash their positions, and TOML has no tuples
                kwargs = {
                    key: tuple(value) if isinstance(value, list) and key.endswith("_pos") else value
                    for key, value in kwargs.items()
                }
            with draws.seeded(self.seed or 0, agent):
                env = gymnasium.make(self.id, **{"disable_env_checker": True, **kwargs})
                for wrapper in wrappers:
                    env = wrapper(env)
        except Exception as error:  # it is other people's code, with a user's arguments
            given = "".join(
                f" with env.{key} = {value}" for key in ("kwargs", "wrappers") if (value := getattr(self, key))
            )
            raise UserError(f"cannot make 'gym:{self.id}'{given}: {str(error)[:300].rstrip('.')}.") from None
        if not isinstance(env.action_space, gymnasium.spaces.Discrete) or env.action_space.n > 32:
            raise UserError(
                f"'gym:{self.id}' has the actions {env.action_space}; torchsr needs up to 32 discrete ones."
            )
        return env

    @cached_property
    def compiled(self) -> "Compiled | Task | str":
        """The tables or the batched task, or why the original must run."""
        from torchsr.envs.gym.compiler import compile_original

        return compile_original(self) if self.compile else "env.compile = false"
