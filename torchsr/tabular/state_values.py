"""Agents that value states, and choose by looking one step ahead."""

from abc import abstractmethod
from typing import Literal, NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import put, take
from torchsr.core.population import Population
from torchsr.core.roles import Observation, Transition
from torchsr.core.spaces import Spaces
from torchsr.tabular.base import TabularAgent
from torchsr.tabular.outcomes import Outcomes, OutcomeSettings, shares_of


class StateValueSettings(OutcomeSettings):
    one_step: Literal["given", "learned"] | None = None
    """Is the agent shown where each action leads, as in the paper, or does it learn it? Default: given, if possible."""

    def resolve(self, spaces: Spaces) -> Self:
        if not spaces.goals_pay_alike:
            raise UserError(
                "this model values states, but what a goal of this world pays depends on the move that enters it. "
                "Give each payoff a goal state of its own, or use a model that values actions, such as sr-dyna."
            )
        if self.one_step is None:
            self.one_step = "given" if spaces.shows_ahead else "learned"
        if self.one_step == "given" and not spaces.shows_ahead:
            raise UserError("model.one_step = 'given', but this world slips or hides its states. Use 'learned'.")
        return super().resolve(spaces)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = ("slots", "recency") if self.one_step == "given" else ()
        return super().without_effect(spaces) | dict.fromkeys(unused, "model.one_step = 'given', so no outcome is kept")


class Backup(NamedTuple):
    """A move as the paper's equations need it.

    There a goal is a state whose one action pays and ends the episode. A goal that pays on entry is therefore
    learned as two moves: one into the goal that pays nothing, and one out of it that pays.
    """

    state: Int[Tensor, " agent"]
    next_state: Int[Tensor, " agent"]
    reward: Float[Tensor, " agent"]
    """Of the first move."""
    discount: Float[Tensor, " agent"]
    """γ, or 0 if the first move ends the episode."""
    arrived: Bool[Tensor, " agent"]
    """There is a second move, which pays the transition's reward."""


class StateValueAgent(TabularAgent):
    """Q(s,a) = r(s,a) + γV(s′), with s′ shown by the world or averaged over remembered outcomes."""

    move_reward: Float[Tensor, "agent pair"]  # the last r(s,a); empty if outcomes are learned

    def __init__(self, settings: StateValueSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        learned = settings.one_step == "learned"
        self.outcomes = Outcomes(settings if learned else settings.model_copy(update={"slots": 0}), spaces, population)
        self.slots = self.outcomes.slots
        self.register_buffer(
            "move_reward", torch.zeros(population.size, 0 if learned else spaces.states * spaces.actions)
        )

    @abstractmethod
    def value_at(self, states: Int[Tensor, "agent some"]) -> Float[Tensor, "agent some"]:
        """Return V of a few states."""

    @abstractmethod
    def back_up(self, move: Backup, step: Transition) -> None:
        """Learn V from one move, where ``step.online``."""

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        state, gamma = observation.state, self.gamma[:, None]
        if not self.slots:
            assert observation.ahead is not None
            rewards = take(self.move_reward.unflatten(1, (-1, self.spaces.actions)), state)
            return rewards + gamma * self.value_at(observation.ahead)
        model, pairs = self.outcomes, self.pairs(state)
        ahead = take(model.next_state, pairs)
        left = take(model.terminated, pairs) & (ahead == state[:, None, None])
        returns = take(model.reward, pairs) + gamma[..., None] * ~left * self.value_at(ahead.flatten(1)).view_as(ahead)
        # An untried action is thought as good as the present state, so that it does get tried.
        shares = shares_of(take(model.weight, pairs))
        return torch.where(shares.sum(2) > 0, (shares * returns).sum(2), self.value_at(state[:, None]))

    def learn(self, step: Transition) -> None:
        state, next_state = step.observation.state, step.next_observation.state
        stayed = next_state == state
        arrived = step.terminated & step.online & ~stayed
        move = Backup(state, next_state, step.reward * ~arrived, self.gamma * ~(step.terminated & stayed), arrived)
        pair = state * self.spaces.actions + step.action
        if self.slots:
            self.outcomes.add(pair, move.reward, next_state, step.terminated, step.online)
        else:
            put(self.move_reward, pair, torch.where(step.online, move.reward, take(self.move_reward, pair)))
        self.back_up(move, step)
