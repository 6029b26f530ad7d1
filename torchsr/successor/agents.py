"""The four agents of the paper's race, which differ in their memory and its tuned defaults, and one over any memory."""

import functools
from collections.abc import Callable
from typing import Any, Self

from pydantic import Field

from torchsr.core.errors import UserError
from torchsr.core.memory import Memory
from torchsr.core.roles import Agent, Tallies
from torchsr.core.settings import Settings, Weight
from torchsr.core.spaces import Spaces
from torchsr.cscg.factorial import FactorialCSCG
from torchsr.cscg.storage import SparseGraphs
from torchsr.dhtm.memory import DHTM, DHTMSettings
from torchsr.recurrent.lstm import LSTM, LSTMSettings
from torchsr.recurrent.rwkv import RWKV
from torchsr.successor.agent import SuccessorAgent, SuccessorSettings
from torchsr.successor.heads import HeadName

KERNEL = "torchsr.successor.kernels.agent"
FEW_AGENTS = 16  # each takes up to a few milliseconds a step on a CPU
SMALL_WORLD = 256  # numbered states
SMALL_LSTM = {"hidden_variables": 16, "embedding": 64, "mlp_units": 64, "rate": 0.004, "mlp_rate": 0.004}


def _like(key: str, default: object) -> Any:
    """Return a setting of the agent with another default."""
    return Field(default=default, description=SuccessorSettings.model_fields[key].description)


class DHTMAgent(SuccessorAgent):
    """The successor-feature agent over DHTM."""

    Memory = DHTM
    kernel = KERNEL

    memory: DHTM

    class Settings(DHTMSettings, SuccessorSettings):
        pass

    def tallies(self) -> Tallies:
        return super().tallies() | {"segments/count": (self.memory.segments.used_so_far, self.memory.segments.clock)}


class RivalSettings(SuccessorSettings):
    doubt: Weight = _like("doubt", 5.0)


class NetworkSettings(RivalSettings):
    head: HeadName = _like("head", "mlp")


class CSCGAgent(SuccessorAgent):
    """The successor-feature agent over a clone graph for each variable."""

    Memory = FactorialCSCG
    kernel = KERNEL
    usual_agents = FEW_AGENTS

    class Settings(RivalSettings):
        inverse_temperature: Weight = _like("inverse_temperature", 100.0)

        def resolve(self, spaces: Spaces) -> Self:
            self.hold = self.hold or spaces.hold  # its graphs are told each action, and so do not remember the last
            return super().resolve(spaces)

    def cautions(self) -> list[str]:
        graphs = getattr(self.memory, "graphs", None)
        if not isinstance(graphs, SparseGraphs) or not (share := float(graphs.full().float().mean())):
            return []
        return [
            f"{share:.0%} of the clone graphs have filled their {graphs.capacity:,} blocks, so they have forgotten "
            "transitions, and predict worse than they could. Raise model.blocks."
        ]


class LSTMAgentSettings(LSTMSettings, NetworkSettings):
    hidden_variables: int | None = Field(default=None, strict=True, ge=1, le=1024)  # type: ignore[assignment]
    """The categorical variables that the hidden layer is split into. Default: 80, but in a world of at most 256
    numbered states 16, with the other sizes and rates of [a small network](memories.md#defaults)."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.hidden_variables is None and 0 < spaces.states <= SMALL_WORLD:
            fields, unused = LSTMAgentSettings.model_fields, self.without_effect(spaces)
            for key in SMALL_LSTM.keys() - self.model_fields_set - unused.keys():
                if getattr(self, key) == fields[key].default:  # or else a subclass has its own
                    setattr(self, key, SMALL_LSTM[key])
        self.hidden_variables = self.hidden_variables or LSTMSettings().hidden_variables
        return super().resolve(spaces)


class LSTMAgent(SuccessorAgent):
    """The successor-feature agent over an LSTM."""

    Memory = LSTM
    kernel, bound_by_products = KERNEL, True
    Settings = LSTMAgentSettings
    usual_agents = FEW_AGENTS


class RWKVAgent(SuccessorAgent):
    """The successor-feature agent over RWKV."""

    Memory = RWKV
    kernel, bound_by_products = KERNEL, True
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
