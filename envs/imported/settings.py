"""Which Gymnasium environment, and how it is made."""

import os
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import gymnasium
from pydantic import Field

from torchsr.core.env import EnvSettings
from torchsr.core.errors import UserError

if TYPE_CHECKING:
    from torchsr.envs.imported.compiler import Compiled


class GymSettings(EnvSettings):
    id: str
    """What follows `gym:` in the world's name."""
    kwargs: dict[str, Any] = Field(default_factory=dict)
    """Passed to `gymnasium.make`. A list here is no sweep."""
    wrappers: list[str] = Field(default_factory=list)
    """Each as `module:Class`, applied in order."""
    compile: bool = True
    """Turn it into tables where that is faithful. False always runs the original."""
    observe: Literal["view", "state"] = "view"
    """In MiniGrid: the view and direction that it shows, or the full state."""
    layout: int = Field(0, strict=True, ge=0)
    """The seed of the one layout that a compiled MiniGrid keeps."""
    states: int = Field(512, strict=True, ge=2, le=65_536)
    """The distinct observations that an agent can number, where the original runs and they are not `Discrete`."""
    bins: int = Field(6, strict=True, ge=2, le=1000)
    """The parts into which each real-valued observation is cut."""

    def make(self) -> gymnasium.Env[Any, Any]:
        """Return the original, or raise ``UserError``."""
        if self.id.startswith(("MiniGrid", "BabyAI")):
            os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
            import_module("minigrid")
        try:
            env = gymnasium.make(self.id, **{"disable_env_checker": True, **self.kwargs})
            for name in self.wrappers:
                module, _, attribute = name.partition(":")
                env = getattr(import_module(module), attribute)(env)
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
    def compiled(self) -> "Compiled | str":
        """The tables, or why the original must run."""
        from torchsr.envs.imported.compiler import compile_original

        return compile_original(self) if self.compile else "env.compile = false"
