"""The four agents of the paper's race. They differ in their memory, and in the defaults that a search found for it."""

from typing import Any, Literal

from pydantic import Field

from torchsr.core.roles import Tallies
from torchsr.core.settings import Weight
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
    Memory = FactorialCSCG
    usual_agents = FEW_AGENTS

    class Settings(RivalSettings):
        inverse_temperature: Weight = _like("inverse_temperature", 100.0)


class LSTMAgent(SuccessorAgent):
    Memory = LSTM
    Settings = NetworkSettings
    usual_agents = FEW_AGENTS


class RWKVAgent(SuccessorAgent):
    Memory = RWKV
    Settings = NetworkSettings
    usual_agents = FEW_AGENTS
