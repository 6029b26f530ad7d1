"""A learned one-step model, and replay from it."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor, nn

from torchsr.core.errors import UserError
from torchsr.core.indexing import put, take
from torchsr.core.population import Population
from torchsr.core.random import choose
from torchsr.core.roles import Transition
from torchsr.core.settings import Repeats, Share
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.tabular.base import TabularSettings

REPLAY_COUNTERS = 1024  # random draws set aside for each step; more than ``Repeats`` allows
MOST_SLOTS = 1024
UNKNOWN_SLOTS = 12  # in a stochastic world that does not say how many outcomes its moves have
HEAVY = 0.05  # a full pair whose lightest outcome has more than this share is losing outcomes that matter


def usual_slots(spaces: Spaces) -> int:
    """Return room for every outcome of a move, and for at least two, so that a changed world can be learned."""
    if spaces.outcomes is None:
        return UNKNOWN_SLOTS if spaces.stochastic else 2
    if spaces.outcomes > MOST_SLOTS:
        raise UserError(
            f"a move of this world has up to {spaces.outcomes:,} outcomes, and this model remembers at most "
            f"{MOST_SLOTS:,}. Say how many to keep with model.slots, or in context-sr with model.outcomes."
        )
    return max(spaces.outcomes, 2)


class OutcomeSettings(TabularSettings):
    slots: int | None = Field(None, strict=True, ge=1, le=MOST_SLOTS)
    """Distinct outcomes remembered per state-action pair. Default: as many as a move of the world has, or 12 if it does
    not say."""
    recency: Share | None = None
    """A sample's weight relative to the next newer one. Default: e⁻⁵, or 0.99 in a stochastic world."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.slots is None:
            self.slots = usual_slots(spaces)
        if self.recency is None:
            self.recency = 0.99 if spaces.first.stochastic else math.exp(-5)
        return super().resolve(spaces)


class RewardModelSettings(OutcomeSettings):
    """For a model that knows of rewards only what it remembers of outcomes."""

    recency: Share | None = None
    """A sample's weight relative to the next newer one. Default: e⁻⁵; 0.85 where places pay by chance, and 0.99 in
    other stochastic worlds."""

    def resolve(self, spaces: Spaces) -> Self:
        if self.recency is None and spaces.first.gambles:
            self.recency = 0.85  # a longer memory would still favour the old arm when a reversal is over
        return super().resolve(spaces)


class ReplaySettings(RewardModelSettings):
    replay: Repeats = 10
    """Remembered moves replayed after each step, and on each step of rest."""


def usual_replay_rate(spaces: Spaces) -> float:
    """Noise must be averaged out, and the fewer pairs a world has, the more often each is replayed."""
    first = spaces.first
    if first.gambles:
        return 0.1
    return min(max(first.states * first.actions / 10_000, 0.005), 0.05) if first.stochastic else 0.3


class Outcomes(nn.Module):
    """The recent outcomes of each state-action pair.

    Drawing one past sample by recency is the same as drawing a distinct outcome by the summed weights of its
    samples, so a few slots stand for the whole history. A new outcome takes the lightest slot.
    """

    recency: Float[Tensor, " agent"]
    weight: Float[Tensor, "agent pair slot"]
    next_state: Int[Tensor, "agent pair slot"]
    terminated: Bool[Tensor, "agent pair slot"]
    reward: Float[Tensor, "agent pair slot"]  # the mean, under the same weights

    def __init__(self, settings: OutcomeSettings, spaces: Spaces, population: Population) -> None:
        super().__init__()
        assert settings.slots is not None and settings.recency is not None, "resolve the settings first"
        self.slots = settings.slots
        shape = (population.size, spaces.states * spaces.actions, self.slots)
        self.register_buffer("recency", population.each(settings.recency))
        self.register_buffer("weight", torch.zeros(shape))
        self.register_buffer("next_state", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("terminated", torch.zeros(shape, dtype=torch.bool))
        self.register_buffer("reward", torch.zeros(shape))

    def cautions(self, spaces: Spaces) -> list[str]:
        """Say so if the slots are too few for this world, and outcomes that matter are being pushed out."""
        if not 0 < self.slots < (spaces.outcomes or 2 * spaces.states):
            return []
        tried = self.weight.sum(2) > 0
        crowded = int((shares_of(self.weight).amin(2) > HEAVY).sum())
        if not crowded or not spaces.stochastic:
            return []
        return [
            f"{crowded / int(tried.sum()):.1%} of the moves that were tried have filled their {self.slots} slots "
            "with frequent outcomes, so any others are forgotten. Raise model.slots."
        ]

    def add(
        self,
        pair: Int[Tensor, " agent"],
        reward: Float[Tensor, " agent"],
        next_state: Int[Tensor, " agent"],
        terminated: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Bool[Tensor, "agent slot"]:
        """Remember one sample; return the slot that took it."""
        weights, states, ends, rewards = (
            take(table, pair) for table in (self.weight, self.next_state, self.terminated, self.reward)
        )
        same = (states == next_state[:, None]) & (ends == terminated[:, None])
        slot = torch.where(same, -1.0, weights).argmin(1, keepdim=True)
        chosen = (slot == torch.arange(self.slots, device=pair.device)) & where[:, None]
        faded = torch.where(where[:, None], weights * self.recency[:, None], weights)
        weights = torch.where(chosen, faded * same + 1, faded)
        mean = torch.where(same, rewards + (reward[:, None] - rewards) / weights, reward[:, None])
        put(self.weight, pair, weights)
        put(self.next_state, pair, torch.where(chosen, next_state[:, None].int(), states))
        put(self.terminated, pair, torch.where(chosen, terminated[:, None], ends))
        put(self.reward, pair, torch.where(chosen, mean, rewards))
        return chosen


def shares_of(weight: Float[Tensor, "*any slot"]) -> Float[Tensor, "*any slot"]:
    """Return the probability of each outcome; all zero for an untried pair. A tried one weighs at least 1."""
    return weight / weight.sum(-1, keepdim=True).clamp(min=1)


class Sample(NamedTuple):
    """One remembered move per agent."""

    pair: Int[Tensor, " agent"]
    entry: Int[Tensor, " agent"]
    """Its place in the flattened [pair, slot] axes."""
    reward: Float[Tensor, " agent"]
    next_state: Int[Tensor, " agent"]
    terminated: Bool[Tensor, " agent"]
    valid: Bool[Tensor, " agent"]
    """False for an agent that does not replay now."""


class Replay(nn.Module):
    """Draws a visited pair uniformly, then one of its outcomes by recency."""

    samples: Int[Tensor, " agent"]
    visited: Int[Tensor, "agent pair"]  # in order of first visit
    size: Int[Tensor, " agent"]

    def __init__(self, settings: ReplaySettings, spaces: Spaces, population: Population) -> None:
        super().__init__()
        self.most = max(values_of(settings.replay))
        self.outcomes = Outcomes(settings, spaces, population)
        self.stream = population.stream("replay")
        self.register_buffer("samples", population.each(settings.replay, torch.int64))
        self.register_buffer("visited", torch.zeros(population.size, spaces.states * spaces.actions, dtype=torch.int32))
        self.register_buffer("size", torch.zeros(population.size, dtype=torch.int64))

    def add(
        self,
        pair: Int[Tensor, " agent"],
        reward: Float[Tensor, " agent"],
        next_state: Int[Tensor, " agent"],
        terminated: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Bool[Tensor, "agent slot"]:
        """Remember one sample; return the slot that took it."""
        new = where & (take(self.outcomes.weight, pair).sum(1) == 0)
        end = self.size.clamp(max=self.visited.shape[1] - 1)
        put(self.visited, end, torch.where(new, pair.int(), take(self.visited, end)))
        self.size.add_(new)
        return self.outcomes.add(pair, reward, next_state, terminated, where)

    def draw(self, step: Transition) -> Iterator[Sample]:
        """Yield this step's samples."""
        memory, time = self.outcomes, step.observation.time
        order = torch.arange(self.most, device=time.device)
        which_pair, which_outcome = self.stream.pair(time[:, None] * REPLAY_COUNTERS + order)
        pair = take(self.visited, (which_pair * self.size[:, None]).long()).long()
        slot = choose(take(memory.weight, pair).flatten(0, 1), which_outcome.flatten()).view_as(pair)
        entry = pair * memory.slots + slot
        reward, state, ended = (
            take(t.flatten(1), entry) for t in (memory.reward, memory.next_state, memory.terminated)
        )
        valid = (step.offline & (self.size > 0))[:, None] & (order < self.samples[:, None])
        for i in range(self.most):
            yield Sample(pair[:, i], entry[:, i], reward[:, i], state[:, i].long(), ended[:, i], valid[:, i])
