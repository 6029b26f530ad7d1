"""SR-MB (Russek et al. 2017, algorithm 2)."""

from typing import Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.indexing import one_hot, put, take
from torchsr.core.population import Population
from torchsr.core.roles import Observation, Transition
from torchsr.core.settings import Share
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.tabular import rules
from torchsr.tabular.outcomes import shares_of
from torchsr.tabular.sr_states import StateSR, StateSRSettings
from torchsr.tabular.state_values import Backup

TINY = 1e-30
MAX_GAMMA = 0.999


class SRMBSettings(StateSRSettings):
    policy_rate: Share = 0.1
    """The rate α_π at which the agent learns its own policy."""

    def resolve(self, spaces: Spaces) -> Self:
        if (gamma := max(values_of(self.gamma))) > MAX_GAMMA:
            raise UserError(
                f"model.gamma = {gamma}: sr-mb takes at most {MAX_GAMMA}, or float32 cannot hold its inverse."
            )
        return super().resolve(spaces)


class SRMB(StateSR):
    """M = (I − γT)⁻¹ (eq. 12), for a T made of the agent's learned policy over the moves it knows to be open.

    A step changes one row of T, so a rank-one update keeps M current and no matrix is ever inverted.
    """

    Settings = SRMBSettings
    kernel = "torchsr.tabular.kernels.sr_mb"

    policy_rate: Float[Tensor, " agent"]
    habit: Float[Tensor, "agent state action"]  # π
    targets: Int[Tensor, "agent state branch"]  # T is sparse: T(s, targets[s, b]) is the sum of chances[s, b]
    chances: Float[Tensor, "agent state branch"]

    def __init__(self, settings: SRMBSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        shape = (population.size, spaces.states, spaces.actions * max(self.slots, 1))
        self.register_buffer("policy_rate", population.each(settings.policy_rate))
        self.register_buffer("habit", torch.full((population.size, spaces.states, spaces.actions), 1 / spaces.actions))
        self.register_buffer("targets", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("chances", torch.zeros(shape))

    def back_up(self, move: Backup, step: Transition) -> None:
        successor, state = self.features.successor, move.state
        if not self.spaces.fixed_goals:  # nothing follows a goal, whatever was learned while it was an ordinary state
            dead_end = torch.zeros_like(self.chances[:, 0])
            self._set_row(move.next_state, take(self.targets, move.next_state), dead_end, move.arrived)
        self.learn_weights(rules.rows_of(successor, state, move.next_state, move.discount), move, step)

        # Rounding errors would add up in rows that are seldom visited, so each step refreshes one row in turn.
        turn = step.observation.time % self.spaces.states
        put(successor, turn, torch.where(step.online[:, None], self._bellman_row(turn), take(successor, turn)))

        taken = one_hot(step.action, self.spaces.actions).to(self.habit)
        habit = take(self.habit, state).lerp(taken, (self.policy_rate * step.online)[:, None])
        put(self.habit, state, habit)
        self._set_row(state, *self._open_moves(step.observation, habit), step.online)

    def _open_moves(
        self, seen: Observation, habit: Float[Tensor, "agent action"]
    ) -> tuple[Int[Tensor, "agent branch"], Float[Tensor, "agent branch"]]:
        """Return the state's row of T: π renormalised over the moves that lead somewhere; all zero if none does."""
        chances = habit * seen.available
        if self.slots:
            pairs = self.pairs(seen.state)
            targets = take(self.outcomes.next_state, pairs).flatten(1)
            shares = shares_of(take(self.outcomes.weight, pairs))
            if self.is_told:
                assert seen.ahead is not None
                told = seen.ahead[..., None] >= 0
                targets = torch.where(told, seen.ahead[..., None].int(), targets.view_as(shares)).flatten(1)
                shares = torch.where(told, (torch.arange(self.slots, device=told.device) == 0).to(shares), shares)
            chances = (chances[..., None] * shares).flatten(1)
        else:
            assert seen.ahead is not None
            targets = seen.ahead.int()
        chances = chances * (targets != seen.state[:, None])
        total = chances.sum(1, keepdim=True)
        return targets, torch.where(total > TINY, chances / total, 0.0)

    def _bellman_row(self, state: Int[Tensor, " agent"]) -> Float[Tensor, "agent width"]:
        """Return 1ₛ + γT(s,:)M (eq. 9)."""
        targets, chances = take(self.targets, state), take(self.chances, state)
        return rules.bellman_row(self.features.successor, state, targets, chances, self.gamma)

    def _set_row(
        self,
        state: Int[Tensor, " agent"],
        targets: Int[Tensor, "agent branch"],
        chances: Float[Tensor, "agent branch"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        """Change one row of T, and M with it by the Sherman–Morrison formula."""
        successor, mask = self.features.successor, where[:, None]
        put(self.targets, state, torch.where(mask, targets, take(self.targets, state)))
        put(self.chances, state, torch.where(mask, chances, take(self.chances, state)))
        # The residual of eq. 9 equals γΔT(s,:)M, and removes the row's rounding errors as well.
        residual = (self._bellman_row(state) - take(successor, state)) * mask
        rules.rank_one_update(successor, state, residual, self.gamma)
