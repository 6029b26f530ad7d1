"""The fully model-based agent."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.indexing import take
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.settings import Repeats, Reward
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.tabular.outcomes import Outcomes, RewardModelSettings, shares_of
from torchsr.tabular.q_learning import QTable, QTableSettings


class ValueIterationSettings(QTableSettings, RewardModelSettings):
    initial_value: Reward = 1.0
    """The value of an untried action. As high as any return, it makes the agent try everything."""
    sweeps: Repeats = 4
    """Sweeps over all pairs after each step, and on each step of rest. Each starts from the last one's values."""


class ValueIteration(QTable):
    """Learns a one-step model from its own moves, and plans in it by value iteration (eq. 2)."""

    Settings = ValueIterationSettings
    kernel = "torchsr.tabular.kernels.value_iteration"

    initial_value: Float[Tensor, " agent"]
    sweeps: Int[Tensor, " agent"]

    def __init__(self, settings: ValueIterationSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.most = max(values_of(settings.sweeps))
        self.outcomes = Outcomes(settings, spaces, population)
        self.slots = self.outcomes.slots
        self.register_buffer("initial_value", population.each(settings.initial_value))
        self.register_buffer("sweeps", population.each(settings.sweeps, torch.int64))

    def learn(self, step: Transition) -> None:
        model = self.outcomes
        self.note_actions(step)
        pair = step.observation.state * self.spaces.actions + step.action
        model.add(pair, step.reward, step.next_observation.state, step.terminated, step.online)
        shares = shares_of(model.weight)
        tried = shares.sum(2) > 0
        reward = torch.where(tried, (shares * model.reward).sum(2), self.initial_value[:, None])
        discounts = (shares * ~model.terminated * self.gamma[:, None, None]).unbind(2)
        ahead = model.next_state.long().unbind(2)
        for sweep in range(self.most):
            values, planned = self.values(), reward
            for discount, state in zip(discounts, ahead, strict=True):
                planned = planned.addcmul(discount, take(values, state))
            self.q.copy_(torch.where((step.offline & (sweep < self.sweeps))[:, None], planned, self.q))
