"""What the tabular learners share."""

from abc import abstractmethod
from typing import ClassVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.indexing import put, take
from torchsr.core.kinds import Accepts, Discrete
from torchsr.core.population import Population
from torchsr.core.roles import Agent, Observation, Transition
from torchsr.core.settings import Discount
from torchsr.core.spaces import Spaces
from torchsr.tabular.policy import Policy, PolicySettings


class TabularSettings(PolicySettings):
    gamma: Discount = 0.95
    """The discount γ, in [0, 1)."""


class TabularAgent(Agent):
    """Acts by a policy over its action values."""

    accepts = Accepts((Discrete,))
    fitted_settings: ClassVar[tuple[str, ...]] = ("rate", "sr_rate", "policy_rate", "weight_rate", "gamma")
    width = slots = 0  # of its padded rows and of its memory of outcomes, if it has them

    gamma: Float[Tensor, " agent"]

    def __init__(self, settings: TabularSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        # A discount just below 1 must not round up to it.
        self.register_buffer("gamma", population.each(settings.gamma).clamp(max=1 - 2.0**-24))
        self.policy = Policy(settings, population)

    @abstractmethod
    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        """Return Q(s, ·) in each agent's state."""

    def act(self, observation: Observation) -> Int[Tensor, " agent"]:
        return self.policy(self.action_values(observation), observation.available, observation.time)

    def cautions(self) -> list[str]:
        memories = [part for part in self.modules() if part is not self and hasattr(part, "cautions")]
        return [caution for memory in memories for caution in memory.cautions(self.spaces)]  # type: ignore[operator]

    def kernel_sizes(self) -> dict[str, int]:
        return {"width": self.width, "slots": self.slots}

    def pairs(self, state: Int[Tensor, " agent"]) -> Int[Tensor, "agent action"]:
        """Return the indices of a state's state-action pairs."""
        return state[:, None] * self.spaces.actions + torch.arange(self.spaces.actions, device=state.device)


class PairAgent(TabularAgent):
    """Values state-action pairs, and remembers which actions each state offered."""

    offered: Int[Tensor, "agent state"]  # a bit per action; all set until the state is seen

    def __init__(self, settings: TabularSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.register_buffer("offered", torch.full((population.size, spaces.states), 2**spaces.actions - 1))

    @abstractmethod
    def pair_values(self) -> Float[Tensor, "agent state action"]:
        """Return Q."""

    def values(self) -> Float[Tensor, "agent state"]:
        """Return the best action value of each state."""
        return self.among_offered(self.pair_values(), self.offered).amax(-1)

    def note_actions(self, step: Transition) -> None:
        for seen in (step.observation, step.next_observation):
            bits = (seen.available * self._bits()).sum(1)
            put(self.offered, seen.state, torch.where(step.online, bits, take(self.offered, seen.state)))

    def among_offered(
        self, q: Float[Tensor, "*any action"], offered: Int[Tensor, "*any"]
    ) -> Float[Tensor, "*any action"]:
        """Return ``q`` with -∞ for the actions that are not offered."""
        is_offered: Bool[Tensor, "*any action"] = (offered[..., None] & self._bits()) != 0
        return torch.where(is_offered, q, -torch.inf)

    def _bits(self) -> Int[Tensor, " action"]:
        actions = torch.arange(self.spaces.actions, device=self.offered.device)
        return torch.ones_like(actions) << actions
