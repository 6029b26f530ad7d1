"""What SR-TD and SR-MB share: V = Mw."""

from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.indexing import add_at, take
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.spaces import Spaces
from torchsr.tabular import rules
from torchsr.tabular.features import Features, WeightSettings
from torchsr.tabular.state_values import Backup, StateValueAgent, StateValueSettings


class StateSRSettings(WeightSettings, StateValueSettings):
    pass


class StateSR(StateValueAgent):
    """Values states by a successor matrix over states. A subclass says how the matrix is learned."""

    def __init__(self, settings: StateSRSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.features = Features(settings, spaces.states, population)
        self.width = self.features.width

    def values(self) -> Float[Tensor, "agent state"]:
        return self.features.values()

    def successors(self) -> Float[Tensor, "agent state future"]:
        return self.features.matrix()

    def value_at(self, states: Int[Tensor, "agent some"]) -> Float[Tensor, "agent some"]:
        return self.features.value_at(states)

    def learn_weights(self, rows: rules.Rows, move: Backup, step: Transition) -> None:
        """Move w for both of a ``Backup``'s moves. A goal's row is one-hot, so both rules for w treat it alike."""
        features, goal = self.features, move.next_state
        goal_change = features.weight_rate * move.arrived * (step.reward - take(features.weights, goal))
        features.learn_weights(rows, move.reward, step.online)
        add_at(features.weights, goal, goal_change)
