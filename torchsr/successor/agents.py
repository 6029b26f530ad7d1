"""The four agents of the paper's race. They differ in their memory, and in the defaults that a search found for it."""

from typing import Literal

from torchsr.core.roles import Tallies
from torchsr.cscg.factorial import FactorialCSCG
from torchsr.dhtm.memory import DHTM, DHTMSettings
from torchsr.recurrent.lstm import LSTM
from torchsr.recurrent.rwkv import RWKV
from torchsr.successor.agent import SuccessorAgent, SuccessorSettings

FEW_AGENTS = 16  # each takes about a millisecond a step on a CPU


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
    head: Literal["linear", "mlp"] = "mlp"
    """What maps a belief to successor features."""


class CSCGAgent(SuccessorAgent):
    Memory = FactorialCSCG
    Settings = RivalSettings
    usual_agents = FEW_AGENTS


class LSTMAgent(SuccessorAgent):
    Memory = LSTM
    Settings = RivalSettings
    usual_agents = FEW_AGENTS


class RWKVAgent(SuccessorAgent):
    Memory = RWKV
    Settings = RivalSettings
    usual_agents = FEW_AGENTS
