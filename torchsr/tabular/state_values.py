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


def _usual_one_step(spaces: Spaces) -> Literal["given", "learned", "where-shown"]:
    if spaces.is_graph or not spaces.first.shows_ahead:
        return "learned"
    return "given" if spaces.shows_ahead else "where-shown"


class StateValueSettings(OutcomeSettings):
    one_step: Literal["given", "learned", "where-shown"] | None = None
    """Is the agent told where each action leads, or does it [learn that](models.md#one-step-models)? Default: told
    in a maze that shows it, and learned elsewhere."""

    def resolve(self, spaces: Spaces) -> Self:
        if not spaces.goals_pay_alike:
            raise UserError(
                "this model values states, but what a goal of this world pays depends on the move that enters it. "
                "Give each payoff a goal state of its own, or use a model that values actions, such as sr-dyna."
            )
        if self.one_step is None:
            self.one_step = _usual_one_step(spaces)
        shown = {"given": spaces.shows_ahead, "where-shown": spaces.first.shows_ahead, "learned": True}
        if not shown[self.one_step]:
            raise UserError(
                f"model.one_step = '{self.one_step}', but this world slips or hides its states. Use 'learned'."
            )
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

    move_reward: Float[Tensor, "agent pair"]  # the last r(s,a); empty if the agent is never told s′

    def __init__(self, settings: StateValueSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.is_told = settings.one_step != "learned"
        kept = settings.model_copy(update={"slots": 0}) if settings.one_step == "given" else settings
        self.outcomes = Outcomes(kept, spaces, population)
        self.slots = self.outcomes.slots
        pairs = spaces.states * spaces.actions if self.is_told else 0
        self.register_buffer("move_reward", torch.zeros(population.size, pairs))

    @abstractmethod
    def value_at(self, states: Int[Tensor, "agent some"]) -> Float[Tensor, "agent some"]:
        """Return V of a few states."""

    @abstractmethod
    def back_up(self, move: Backup, step: Transition) -> None:
        """Learn V from one move, where ``step.online``."""

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        if not self.is_told:
            return self._remembered_values(observation.state)
        assert observation.ahead is not None
        rewards = take(self.move_reward.unflatten(1, (-1, self.spaces.actions)), observation.state)
        if not self.slots:
            return rewards + self.gamma[:, None] * self.value_at(observation.ahead)
        told = rewards + self.gamma[:, None] * self.value_at(observation.ahead.clamp(min=0))
        return torch.where(observation.ahead >= 0, told, self._remembered_values(observation.state))

    def _remembered_values(self, state: Int[Tensor, " agent"]) -> Float[Tensor, "agent action"]:
        gamma = self.gamma[:, None]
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
        if self.is_told:
            assert step.observation.ahead is not None
            shown = step.observation.ahead[:, 0] >= 0
            put(self.move_reward, pair, torch.where(step.online & shown, move.reward, take(self.move_reward, pair)))
        self.back_up(move, step)
