"""The four agents of the paper's race, which differ in their memory and its tuned defaults, and one over any memory."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

from pydantic import Field

from torchsr.core.errors import UserError
from torchsr.core.memory import Memory
from torchsr.core.roles import Agent, Tallies
from torchsr.core.settings import Settings, Weight
from torchsr.core.spaces import Spaces
from torchsr.cscg.factorial import BLOCKS_PER_ROW, FactorialCSCG, FactorialSettings
from torchsr.cscg.storage import SparseGraphs
from torchsr.dhtm.memory import DHTM, DHTMSettings
from torchsr.recurrent.lstm import LSTM, LSTMSettings
from torchsr.recurrent.rwkv import RWKV, RWKVSettings
from torchsr.successor.agent import SuccessorAgent, SuccessorSettings
from torchsr.successor.heads import HeadName

KERNEL = "torchsr.successor.kernels.agent"
FEW_AGENTS = 16  # each takes up to a few milliseconds a step on a CPU

# Defaults for worlds smaller than the paper's. docs/memories.md says how they were chosen.
SMALL_WORLD = 512  # numbered states
SMALL_NETWORK = {"hidden_variables": 16, "mlp_units": 64, "mlp_rate": 0.004}
SMALL_LSTM = SMALL_NETWORK | {"embedding": 64, "rate": 0.004}
SMALL_MAZE_LSTM = SMALL_LSTM | {"depth": 4}  # in a larger maze those imagined steps would halve its speed
SMALL_RWKV = SMALL_NETWORK | {"rate": 0.001, "depth": 4}
FEW_SYMBOLS = 32  # where states look alike and the symbols are this few, each symbol has many contexts
ALIASED_DHTM = {"one_shot": True, "depth": 4}
ALIASED_CSCG = {"clones": 30, "batch": 200, "iterations": 200, "tolerance": 0.0, "depth": 4}
GAMBLING_CSCG = {"batch": 20}  # a block of a reversal task is shorter than the usual batch
UNHELD_CSCG = {"value_floor": 0.3, "on_policy": True, "inverse_temperature": 30.0}  # images, with actions not held
UNHELD_RWKV = {"value_floor": 0.3, "inverse_temperature": 10.0}
ALIASED_LSTM = SMALL_LSTM | {"hidden_variables": 32, "rate": 0.001, "inverse_temperature": 100.0}
ALIASED_RWKV = SMALL_RWKV | {"inverse_temperature": 100.0}
IMAGE_BLOCKS_PER_ROW = 16  # a random policy in `pinball-maze` meets about 13
FEW_PARTS = 8  # `dhtm` and `cscg` predict each part from one other, which fails among the 50 of a MiniGrid view


def _like(key: str, default: object) -> Any:
    """Return a setting of the agent with another default."""
    return Field(default=default, description=SuccessorSettings.model_fields[key].description)


def _has_few_symbols(spaces: Spaces) -> bool:
    return spaces.first.aliased and 0 < spaces.first.states <= FEW_SYMBOLS


def _choose_parts(settings: SuccessorSettings, spaces: Spaces, most: float = math.inf) -> None:
    if settings.parts is None and spaces.parts:
        settings.parts = len(spaces.parts) <= most


def _fill(settings: Settings, owner: type[Settings], spaces: Spaces, defaults: Mapping[str, Any]) -> None:
    idle = settings.without_effect(spaces)
    settings._prefer(owner, {key: value for key, value in defaults.items() if key not in idle})


def _soften(settings: Settings, owner: type[Settings], spaces: Spaces) -> None:
    """A confident agent would never try the other arm again, or would go back to the bait that it has just taken."""
    if spaces.first.gambles and spaces.is_graph:
        _fill(settings, owner, spaces, {"inverse_temperature": 5.0})
    elif spaces.first.needs_memory:
        _fill(settings, owner, spaces, {"inverse_temperature": 10.0})


class DHTMAgent(SuccessorAgent):
    """The successor-feature agent over DHTM."""

    Memory = DHTM
    kernel = KERNEL

    memory: DHTM

    class Settings(DHTMSettings, SuccessorSettings):
        def resolve(self, spaces: Spaces) -> Self:
            _choose_parts(self, spaces, FEW_PARTS)
            _soften(self, DHTMAgent.Settings, spaces)
            if self.cells is None and _has_few_symbols(spaces):
                _fill(self, DHTMAgent.Settings, spaces, ALIASED_DHTM)
            return super().resolve(spaces)

    def tallies(self) -> Tallies:
        return super().tallies() | {"segments/count": (self.memory.segments.used_so_far, self.memory.segments.clock)}


class RivalSettings(SuccessorSettings):
    doubt: Weight = _like("doubt", 5.0)


class NetworkSettings(RivalSettings):
    head: HeadName = _like("head", "mlp")

    def resolve(self, spaces: Spaces) -> Self:
        _choose_parts(self, spaces)
        return super().resolve(spaces)


class CSCGAgent(SuccessorAgent):
    """The successor-feature agent over a clone graph for each variable."""

    Memory = FactorialCSCG
    kernel = KERNEL
    usual_agents = FEW_AGENTS

    class Settings(FactorialSettings, RivalSettings):
        inverse_temperature: Weight = _like("inverse_temperature", 100.0)

        def resolve(self, spaces: Spaces) -> Self:
            self.hold = self.hold or spaces.hold  # its graphs are told each action, and so do not remember the last
            _choose_parts(self, spaces, FEW_PARTS)
            _soften(self, CSCGAgent.Settings, spaces)
            if spaces.first.gambles and spaces.is_graph:
                _fill(self, CSCGAgent.Settings, spaces, GAMBLING_CSCG)
            if self.clones is None and _has_few_symbols(spaces):
                _fill(self, CSCGAgent.Settings, spaces, ALIASED_CSCG)
            if spaces.image and spaces.hold == 1:
                _fill(self, CSCGAgent.Settings, spaces, UNHELD_CSCG)
            self._size_for(spaces, self.shown(spaces.first).states)
            outcomes = 0 if self.takes_parts(spaces) else spaces.outcomes or 0
            usual = IMAGE_BLOCKS_PER_ROW if spaces.image else BLOCKS_PER_ROW
            self.blocks_per_row = self.blocks_per_row or max(usual, outcomes)
            return super().resolve(spaces)

    def cautions(self) -> list[str]:
        graphs = getattr(self.memory, "graphs", None)
        if not isinstance(graphs, SparseGraphs) or not (share := float(graphs.full().float().mean())):
            return []
        return [
            f"{share:.0%} of the clone graphs have filled their {graphs.capacity:,} blocks, so they have forgotten "
            "transitions, and predict worse than they could. Raise model.blocks."
        ]


def _hidden_variables() -> Any:
    words = (
        "The categorical variables that the hidden layer is split into. Default: 80, but fewer in "
        "[a small world](memories.md#defaults-for-small-worlds), where other defaults then change too."
    )
    return Field(default=None, strict=True, ge=1, le=1024, description=words)


class LSTMAgentSettings(LSTMSettings, NetworkSettings):
    hidden_variables: int | None = _hidden_variables()  # type: ignore[assignment]

    def resolve(self, spaces: Spaces) -> Self:
        _soften(self, LSTMAgentSettings, spaces)
        if self.hidden_variables is None and 0 < spaces.first.states <= SMALL_WORLD:
            plain = SMALL_MAZE_LSTM if spaces.first.shows_ahead and spaces.first.states <= FEW_SYMBOLS else SMALL_LSTM
            _fill(self, LSTMAgentSettings, spaces, ALIASED_LSTM if _has_few_symbols(spaces) else plain)
        self.hidden_variables = self.hidden_variables or LSTMSettings().hidden_variables
        return super().resolve(spaces)


class RWKVAgentSettings(RWKVSettings, NetworkSettings):
    hidden_variables: int | None = _hidden_variables()  # type: ignore[assignment]

    def resolve(self, spaces: Spaces) -> Self:
        _soften(self, RWKVAgentSettings, spaces)
        if spaces.image and spaces.hold == 1:
            _fill(self, RWKVAgentSettings, spaces, UNHELD_RWKV)
        if self.hidden_variables is None and 0 < spaces.first.states <= SMALL_WORLD:
            _fill(self, RWKVAgentSettings, spaces, ALIASED_RWKV if _has_few_symbols(spaces) else SMALL_RWKV)
        self.hidden_variables = self.hidden_variables or RWKVSettings().hidden_variables
        return super().resolve(spaces)


class LSTMAgent(SuccessorAgent):
    """The successor-feature agent over an LSTM."""

    Memory = LSTM
    kernel = KERNEL
    Settings = LSTMAgentSettings
    usual_agents = FEW_AGENTS


class RWKVAgent(SuccessorAgent):
    """The successor-feature agent over RWKV."""

    Memory = RWKV
    kernel = KERNEL
    Settings = RWKVAgentSettings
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
