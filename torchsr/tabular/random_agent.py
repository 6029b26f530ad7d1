"""The floor for every comparison."""

from jaxtyping import Shaped
from torch import Tensor

from torchsr.core.kinds import Accepts, Discrete, Heading, Image, Position, Vector
from torchsr.core.population import Population
from torchsr.core.roles import Agent, Observation, Transition, any_action
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces


class RandomAgent(Agent):
    """Picks evenly among the available actions, and learns nothing."""

    kernel = "torchsr.tabular.kernels.random_agent"
    accepts = Accepts((Discrete, Image, Position, Vector), (Discrete, Heading))
    reads_labels = False

    def __init__(self, settings: Settings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.stream = population.stream("act")

    def act(self, observation: Observation) -> Shaped[Tensor, " agent"]:
        return any_action(self.spaces, observation, self.stream.pair(observation.time)[1])

    def learn(self, step: Transition) -> None:
        pass
