"""The four agents of the paper's race, which differ in their memory and its tuned defaults, and one over any memory."""

import functools
from collections.abc import Callable
from typing import Any, Literal

from pydantic import Field

from torchsr.core.errors import UserError
from torchsr.core.memory import Memory
from torchsr.core.roles import Agent, Tallies
from torchsr.core.settings import Settings, Weight
from torchsr.cscg.factorial import FactorialCSCG
from torchsr.dhtm.memory import DHTM, DHTMSettings
from torchsr.recurrent.lstm import LSTM
from torchsr.recurrent.rwkv import RWKV
from torchsr.successor.agent import SuccessorAgent, SuccessorSettings

FEW_AGENTS = 16  # each takes a few milliseconds a step on a CPU


def _like(key: str, default: object) -> Any:
    """Return a setting of the agent with another default."""
    return Field(default=default, description=SuccessorSettings.model_fields[key].description)


class DHTMAgent(SuccessorAgent):
    """The successor-feature agent over DHTM."""

    Memory = DHTM
    kernel = "torchsr.successor.kernels.agent"

    memory: DHTM

    class Settings(DHTMSettings, SuccessorSettings):
        def beyond_kernel(self) -> str | None:
            return None if self.head == "linear" else f"model.head = '{self.head}'"

    def tallies(self) -> Tallies:
        return super().tallies() | {"segments/count": (self.memory.segments.used_so_far, self.memory.segments.clock)}


class RivalSettings(SuccessorSettings):
    doubt: Weight = _like("doubt", 5.0)


class NetworkSettings(RivalSettings):
    head: Literal["linear", "mlp"] = _like("head", "mlp")


class CSCGAgent(SuccessorAgent):
    """The successor-feature agent over a clone graph for each variable."""

    Memory = FactorialCSCG
    usual_agents = FEW_AGENTS

    class Settings(RivalSettings):
        inverse_temperature: Weight = _like("inverse_temperature", 100.0)


class LSTMAgent(SuccessorAgent):
    """The successor-feature agent over an LSTM."""

    Memory = LSTM
    Settings = NetworkSettings
    usual_agents = FEW_AGENTS


class RWKVAgent(SuccessorAgent):
    """The successor-feature agent over RWKV."""

    Memory = RWKV
    Settings = NetworkSettings
    usual_agents = FEW_AGENTS


class MemoryChoice(Settings):
    memory: str = "dhtm"
    """The memory: a built-in one's name, or `module:Class`. Its own settings are keys of `[model]` too."""


class Successor(SuccessorAgent):
    """The successor-feature agent over the memory that its setting ``memory`` names.

    It stands for the class that has that memory, so with one of the paper's four it has their defaults and kernels.
    """

    class Settings(MemoryChoice, SuccessorSettings):
        pass

    @classmethod
    def composed(cls, table: dict[str, Any], find_memory: Callable[[str], Any]) -> tuple[type[Agent], Any]:
        name = table.get("memory", MemoryChoice().memory)
        if not isinstance(name, str):
            raise UserError(f"model.memory must be one memory's name or class, and not a {type(name).__name__}.")
        return _over(cls, find_memory(name))


@functools.cache
def _over(base: type[Successor], memory: type[Memory]) -> tuple[type[Agent], Any]:
    tuned = [agent for agent in (DHTMAgent, CSCGAgent, LSTMAgent, RWKVAgent) if agent.Memory is memory]
    if base is Successor and tuned:
        return tuned[0], type(tuned[0].Settings.__name__, (MemoryChoice, tuned[0].Settings), {})
    agent: Any = type(
        base.__name__, (base,), {"Memory": memory, "__module__": base.__module__, "usual_agents": FEW_AGENTS}
    )
    return agent, agent.Settings
