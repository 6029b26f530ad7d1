"""Rolling a memory forward: successor features, action values and the policy (equations 9 and 13 to 18)."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor, nn

from torchsr.core.memory import Imagined, Memory
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.settings import Depth, Discount, Settings, Share, Switch, Weight
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of

Head = Callable[[Tensor], Tensor]
SLACK = 1e-3  # nats; a uniform prediction must count as too vague, whatever the rounding
NEAR_ZERO = 1e-12
USUAL_FLOOR = 0.3
OUTCOMES = 6


def outcome_of(reward: Float[Tensor, " agent"], terminated: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"]:
    """Return a symbol for the sign of a step's reward, and for whether it ended the episode."""
    return (reward > 0) + 2 * (reward < 0) + 3 * terminated


class PlannerSettings(Settings):
    gamma: Discount = 0.9
    """The discount γ, in [0, 1)."""
    depth: Depth = 1
    """n: the steps of successor features that the memory generates before the head gives the rest."""
    planning: Switch = True
    """Value actions by those n steps too. If false, by the head alone: the paper's prediction mode."""
    hold: int | None = Field(default=None, strict=True, ge=1, le=1000)
    """The steps for which planning imagines an action held. Default: 1, but for `cscg` the world's own."""
    on_policy: Switch | None = None
    """Imagined actions follow the policy on the head's values, or else are uniform. Default: false for images."""
    doubt: Weight = 1.0
    """A rollout jumps to the head once its variables' entropies sum to this many times ln(symbols)."""
    inverse_temperature: Weight = 30.0
    """β in the policy softmax(βQ / abs(ΣQ))."""
    value_floor: Weight | None = None
    """The least that abs(ΣQ) counts as, in units of the largest reward met, so that an agent explores again when its
    values fade. Default: 0.3, but for images the paper's 0."""
    reward_rate: Share = 0.1
    """The learning rate of each symbol's reward, and of its chance of ending the episode."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.on_policy is None:
            self.on_policy = spaces.image is None
        if self.value_floor is None:
            self.value_floor = 0.0 if spaces.image else USUAL_FLOOR
        self.hold = self.hold or 1
        return super().resolve(spaces)

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        rolls_out = max(values_of(self.depth)) > 1 or any(values_of(self.planning))
        return super().without_effect(spaces) | (
            {} if rolls_out else {"doubt": "nothing is rolled out at depth 1 without planning"}
        )


class Plan(NamedTuple):
    generated: Float[Tensor, "agent symbol"]
    """The present state's discounted future within the rollout, without its own observation (eq. 17)."""
    tail: Float[Tensor, "agent symbol"]
    """The rest of it, by the head (eq. 18)."""
    q: Float[Tensor, "agent action"]


class Planner(nn.Module):
    """All variables' symbols are one axis. A rollout goes on with the chance that the episode does, and given that."""

    rewards: Float[Tensor, "agent symbol"]  # r
    endings: Float[Tensor, "agent symbol"]
    gamma: Float[Tensor, " agent"]
    depth: Int[Tensor, " agent"]
    planning: Bool[Tensor, " agent"]
    on_policy: Bool[Tensor, " agent"]
    vaguest: Float[Tensor, " agent"]
    inverse_temperature: Float[Tensor, " agent"]
    reward_rate: Float[Tensor, " agent"]
    value_floor: Float[Tensor, " agent"]
    least_scale: Float[Tensor, " agent"]  # that floor, times the largest reward so far

    def __init__(
        self, settings: PlannerSettings, spaces: Spaces, population: Population, *, sees_outcome: bool = False
    ) -> None:
        super().__init__()
        self.variables, self.actions, self.sees_outcome = spaces.variables, spaces.actions, sees_outcome
        self.ending_variables = 1 if sees_outcome else self.variables
        assert settings.on_policy is not None, "the settings must be resolved"
        self.follows_policy = any(values_of(settings.on_policy))
        self.hold, deepest = settings.hold or 1, max(values_of(settings.depth))
        self.levels = max(deepest, self.hold - 1) if any(values_of(settings.planning)) else deepest - 1
        for name in ("rewards", "endings"):
            self.register_buffer(name, torch.zeros(population.size, spaces.variables * spaces.states))
        for name in ("gamma", "inverse_temperature", "reward_rate"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        self.register_buffer("value_floor", population.each(settings.value_floor or 0.0))
        self.register_buffer("least_scale", population.each(NEAR_ZERO))
        for name in ("planning", "on_policy"):
            self.register_buffer(name, population.each(getattr(settings, name), torch.bool))
        self.register_buffer("depth", population.each(settings.depth, torch.int64))
        self.register_buffer("vaguest", population.each(settings.doubt) * math.log(spaces.states) - SLACK)

    def learn(
        self, seen: Float[Tensor, "agent symbol"], reward: Tensor, terminated: Tensor, where: Bool[Tensor, " agent"]
    ) -> None:
        """Eq. 9, and the same for the episode's end.

        Where the last variable is the step's outcome, that alone stands for the end, and for the reward as far as it
        can. The others get what is left of the reward. Otherwise every common part would share in a goal's reward,
        and an agent would rather go on seeing those than reach the goal.
        """
        self.least_scale.copy_(self.least_scale.maximum(self.value_floor * reward.abs() * where))
        rate = seen * (self.reward_rate * where)[:, None]
        rewards, endings = reward[:, None], terminated[:, None].float()
        if self.sees_outcome:
            width = seen.shape[1]
            last = torch.arange(width, device=seen.device) >= width - width // self.variables
            left = rewards - (seen * last * self.rewards).sum(1, keepdim=True) / self.variables
            rewards, endings = torch.where(last, self.variables * rewards, left), endings * last
        self.rewards.add_(rate * (rewards - self.rewards))
        self.endings.add_(rate * (endings - self.endings))

    def worth(self, features: Float[Tensor, "agent branch symbol"]) -> Float[Tensor, "agent branch"]:
        """Eq. 13."""
        return (features * self.rewards[:, None]).sum(2) / self.variables

    def policy(self, q: Float[Tensor, "agent branch action"], available: Tensor | None = None) -> Tensor:
        """Return softmax(βQ / |ΣQ|) over the available actions."""
        q = q if available is None else q * available
        scale = q.sum(2, keepdim=True).abs().maximum(self.least_scale[:, None, None])
        logits = self.inverse_temperature[:, None, None] * q / scale
        return (logits if available is None else logits.masked_fill(~available, -torch.inf)).softmax(2)

    def forward(
        self, memory: Memory, head: Head, moving: Bool[Tensor, " agent"], choosing: Bool[Tensor, " agent"]
    ) -> Plan:
        """Roll out a branch for each action of those who are choosing, and one for the present state's TD target."""
        here, each = memory.present()[:, None], torch.eye(self.actions, device=moving.device) * choosing[:, None, None]
        actions = torch.cat([each, self._imagined_action(memory, head, here, moving[:, None])], 1)
        ahead = memory.imagine(here.expand(-1, actions.shape[1], -1), actions)
        planned = self.depth.clamp(min=self.hold - 1) * self.planning  # the head judges the step after those
        depth = torch.cat([planned[:, None].expand(-1, self.actions), self.depth[:, None] - 1], 1)
        generated, tail = self._roll_out(memory, head, ahead, depth, actions)
        gamma = self.gamma[:, None]
        return Plan(gamma * generated[:, -1], gamma * tail[:, -1], self.worth((generated + tail)[:, :-1]))

    def _roll_out(
        self, memory: Memory, head: Head, ahead: Imagined, depth: Tensor, first: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``first`` are the actions that have led to ``ahead``."""
        state, expected, needed = ahead.state, ahead.expected.flatten(2), first.sum(2) > 0
        generated, weight, going = torch.zeros_like(expected), needed.float(), needed
        for level in range(self.levels):
            going = going & (level < depth) & (-torch.xlogy(expected, expected).sum(2) < self.vaguest[:, None])
            if surely_none(going):
                break
            generated = generated + expected * (weight * going)[..., None]
            goes_on = (1 - (expected * self.endings[:, None]).sum(2) / self.ending_variables).clamp(min=0)
            weight = torch.where(going, weight * (self.gamma[:, None] * goes_on), weight)
            alive = memory.given(state, 1 - self.endings.unflatten(1, (self.variables, -1)))
            action = self._imagined_action(memory, head, alive, going)
            if level + 1 < self.hold:
                action = torch.cat([(first * going[..., None])[:, :-1], action[:, -1:]], 1)
            ahead = memory.imagine(alive, action)
            state, expected = torch.where(going[..., None], ahead.state, state), ahead.expected.flatten(2)
        return generated, head(memory.belief(state) * needed[..., None]) * weight[..., None]

    def _imagined_action(
        self, memory: Memory, head: Head, state: Tensor, needed: Tensor
    ) -> Float[Tensor, "agent branch action"]:
        action = state.new_full((*needed.shape, self.actions), 1 / self.actions)
        if self.follows_policy:
            tried = (needed & self.on_policy[:, None])[..., None, None] * torch.eye(self.actions, device=state.device)
            ahead = memory.imagine(state.repeat_interleave(self.actions, 1), tried.flatten(1, 2)).state
            q = self.worth(head(memory.belief(ahead) * tried.sum(3).flatten(1)[..., None])).view_as(action)
            action = torch.where(self.on_policy[:, None, None], self.policy(q), action)
        return action * needed[..., None]
