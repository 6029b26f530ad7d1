"""The paper's model-free foil."""

from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.indexing import take
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.settings import Reward, Share
from torchsr.core.spaces import Spaces
from torchsr.tabular import rules
from torchsr.tabular.state_values import Backup, StateValueAgent, StateValueSettings


class LookaheadSettings(StateValueSettings):
    rate: Share = 0.3
    """The learning rate α."""
    initial_value: Reward = 0.001
    """The value of an unvisited state. Anything above 0 draws the agent to where it has been least."""


class Lookahead(StateValueAgent):
    """A table of state values learned by TD, with one step of look-ahead: V(s) += α[r + γV(s′) − V(s)]."""

    Settings = LookaheadSettings
    kernel = "torchsr.tabular.kernels.lookahead"

    v: Float[Tensor, "agent state"]
    rate: Float[Tensor, " agent"]

    def __init__(self, settings: LookaheadSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.register_buffer("v", population.each(settings.initial_value)[:, None].repeat(1, spaces.states))
        self.register_buffer("rate", population.each(settings.rate))

    def values(self) -> Float[Tensor, "agent state"]:
        return self.v.clone()

    def value_at(self, states: Int[Tensor, "agent some"]) -> Float[Tensor, "agent some"]:
        return take(self.v, states)

    def back_up(self, move: Backup, step: Transition) -> None:
        ahead = take(self.v, move.next_state)
        rules.delta_rule(self.v, move.next_state, step.reward, self.rate * move.arrived)  # a goal is worth what it pays
        rules.td_update(self.v, move.state, move.reward, move.discount, ahead, self.rate * step.online)
