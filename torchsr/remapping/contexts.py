"""Which of its contexts an agent is in, from where its moves lead and where it is paid."""

import math
from typing import Annotated, Self, TypeAlias

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor, nn

from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, one_hot, put_where, select, take
from torchsr.core.population import Population
from torchsr.core.settings import PerAgent, Settings, Share
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import Sweep
from torchsr.tabular.outcomes import MOST_SLOTS, usual_slots

Chance: TypeAlias = Annotated[
    float | Sweep[float], PerAgent(Annotated[float, Field(strict=True, ge=1e-9, le=0.999999)])
]

USUAL_MAPS = 6
MOST_MAPS = 64
USUAL_REWARD_RATE = 0.1
SUREST_CHANCE = 1e-6  # a learned chance of reward stays this far from 0 and 1
CLOSED = -1e9  # the score of a slot that holds neither a context nor the spare
SUREST = 60.0  # the log odds beyond which no belief goes, so that it can still be overturned
EVEN_ODDS = 0.01  # as log odds, with a margin for rounding: the spare's reach exactly that
NEW_REWARD, KEPT_REWARD = 0.01, 0.49  # the chance that a new context pays where the last did not, and how much more


class ContextSettings(Settings):
    maps: int | None = Field(default=None, strict=True, ge=1, le=MOST_MAPS)
    """Room for contexts. Default: 6, or two more than the ways in which the protocol lays the world out."""
    outcomes: int | None = Field(default=None, strict=True, ge=2, le=MOST_SLOTS)
    """The outcomes of a state-action pair that are told apart. Default: one more than the actions, or as many as a
    move has in the first phase."""
    reward_rate: Share | None = None
    """The rate at which each map learns the chance that a state pays. At 0, a state either pays or does not. Default:
    0.1 where rewards may come by chance, except in a maze in which just one place usually pays; otherwise 0."""
    stickiness: Share = 0.9
    """The prior that an episode has the last one's context. The rest goes by each context's share of episodes."""
    novelty: Chance = 1e-4
    """The prior weight of a new context."""
    reliability: Chance = 0.8
    """The chance that a move has its usual outcome."""
    reward_reliability: Chance = 0.999
    """The chance that a state pays, or fails to, as usual."""
    inheritance: Chance = 0.8
    """The prior that a move does in a new context what it did in the last."""

    def resolve(self, spaces: Spaces) -> Self:
        first = spaces.first
        self.maps = self.maps or min(max(USUAL_MAPS, spaces.scenes + 2), MOST_MAPS)
        if self.reward_rate is None:
            by_chance = first.stochastic and first.gambles is not False
            # An agent that gives up on a goal altogether searches a maze, and so finds a reversal sooner.
            all_or_none = first.has_a_favourite and not spaces.is_graph
            self.reward_rate = USUAL_REWARD_RATE if by_chance and not all_or_none else 0.0
        if self.outcomes is None:
            self.outcomes = max(spaces.actions + 1, usual_slots(first))
            if (spaces.outcomes or 0) > self.outcomes:
                raise UserError(
                    f"later phases give a move up to {spaces.outcomes} outcomes, and the first needs room for only "
                    f"{self.outcomes}. That number enters every belief, so give it: model.outcomes = {spaces.outcomes}."
                )
        return super().resolve(spaces)


class Contexts(nn.Module):
    """An episode has one context. In it, each pair has an unknown usual outcome, and each site usually pays or not.

    The episode's evidence is held apart, counts under every hypothesis, and goes to the winner at its end. The slot
    after the last context is the spare: the prior of a new one.
    """

    moves: Float[Tensor, "agent map pair outcome"]  # log-probabilities of the usual outcome, up to a constant
    pays: Float[Tensor, "agent map site"]  # log odds
    held_moves: Float[Tensor, "agent pair outcome"]
    held_pays: Float[Tensor, "agent site"]
    scores: Float[Tensor, "agent map"]  # the log posterior, less the best
    episodes: Float[Tensor, "agent map"]  # that each has won
    opened: Int[Tensor, " agent"]
    last: Int[Tensor, " agent"]  # the last episode's winner, unless that was the spare in a test phase
    taught: Int[Tensor, " agent"]  # the last to be given evidence, which the spare takes after
    stickiness: Float[Tensor, " agent"]
    novelty: Float[Tensor, " agent"]
    reliability: Float[Tensor, " agent"]
    reward_reliability: Float[Tensor, " agent"]
    inheritance: Float[Tensor, " agent"]
    reward_rate: Float[Tensor, " agent"]

    def __init__(self, settings: ContextSettings, pairs: int, sites: int, population: Population) -> None:
        super().__init__()
        assert settings.outcomes and settings.maps and settings.reward_rate is not None, "resolve the settings first"
        agents, maps = population.size, settings.maps
        for name in ("stickiness", "novelty", "reliability", "reward_reliability", "inheritance", "reward_rate"):
            self.register_buffer(name, population.each(getattr(settings, name)))
        self.register_buffer("moves", torch.zeros(agents, maps, pairs, settings.outcomes))
        self.register_buffer("pays", torch.full((agents, maps, sites), math.log(NEW_REWARD / (1 - NEW_REWARD))))
        self.register_buffer("held_moves", torch.zeros(agents, pairs, settings.outcomes))
        self.register_buffer("held_pays", torch.zeros(agents, sites))
        self.register_buffer("scores", torch.full((agents, maps), CLOSED))
        self.scores[:, 0] = 0
        self.register_buffer("episodes", torch.zeros(agents, maps))
        self.register_buffer("taught", torch.full((agents,), -1))
        for name in ("opened", "last"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))

    def best(self) -> Int[Tensor, " agent"]:
        return self.scores.argmax(1)

    def paying(self, context: Int[Tensor, " agent"]) -> Float[Tensor, "agent site"]:
        """Return the chance that each site pays. Without a ``reward_rate``, that is 1 where it more probably does."""
        odds = take(self.pays, context) + self.held_pays
        return torch.where(self.reward_rate[:, None] > 0, odds.sigmoid(), odds > EVEN_ODDS)

    def learn_chance(self, context: Tensor, site: Tensor, paid: Tensor, where: Bool[Tensor, " agent"]) -> None:
        """Move the chance that a site pays by the delta rule, for the agents that have a ``reward_rate``."""
        pays = self.pays.flatten(1)
        entry = context * self.pays.shape[2] + site
        chance = take(pays, entry).sigmoid().lerp(paid.to(pays), self.reward_rate)
        put_where(pays, entry, chance.logit(SUREST_CHANCE), where & (self.reward_rate > 0))

    def weigh(self, pair: Tensor, outcome: Tensor, site: Tensor, paid: Tensor, where: Bool[Tensor, " agent"]) -> None:
        """Add one step's log predictive to every score."""
        _, maps, pairs, outcomes = self.moves.shape
        slots, seen = torch.arange(maps, device=pair.device), one_hot(outcome, outcomes)
        held_move, held_pay, sign = take(self.held_moves, pair), take(self.held_pays, site), 2.0 * paid - 1
        beliefs = (take(self.moves.flatten(1, 2), slots * pairs + pair[:, None]) + held_move[:, None]).softmax(2)
        odds = take(self.pays.flatten(1), slots * self.pays.shape[2] + site[:, None]) + held_pay[:, None]
        stray, fluke = (1 - self.reliability) / (outcomes - 1), 1 - self.reward_reliability
        move = stray[:, None].lerp(self.reliability[:, None], (beliefs * seen[:, None]).sum(2))
        pay = fluke[:, None].lerp(self.reward_reliability[:, None], (sign[:, None] * odds).sigmoid())
        scores = self.scores + (move * pay).log()
        scores = torch.where(self.scores > CLOSED, scores - scores.amax(1, keepdim=True), CLOSED)
        assign(self.scores, scores, where)
        put_where(self.held_moves, pair, held_move + seen * (self.reliability / stray).log()[:, None], where)
        evidence = sign * (self.reward_reliability / fluke).log()
        put_where(self.held_pays, site, held_pay + evidence, where & (self.reward_rate == 0))

    def close(
        self, winner: Int[Tensor, " agent"], ended: Bool[Tensor, " agent"], online: Bool[Tensor, " agent"]
    ) -> None:
        """End an episode: give its evidence to the winner, renew the spare, and set the next one's prior."""
        maps, outcomes, kept = self.scores.shape[1], self.moves.shape[3], ended & online
        moves = take(self.moves, winner) + self.held_moves
        moves = (moves - moves.amax(2, keepdim=True)).clamp(min=-SUREST)
        pays = (take(self.pays, winner) + self.held_pays).clamp(-SUREST, SUREST)
        put_where(self.moves, winner, moves, kept)
        put_where(self.pays, winner, pays, kept)
        self.episodes.add_(one_hot(winner, maps) * kept[:, None])
        assign(self.opened, self.opened.maximum(winner + 1), kept)
        assign(self.taught, winner, kept)
        assign(self.last, winner, ended & (winner < self.opened))
        for held in (self.held_moves, self.held_pays):
            held.copy_(select(ended, torch.zeros_like(held[:1]), held))

        spare, room, share = (
            self.opened.clamp(max=maps - 1),
            kept & (self.opened < maps),
            self.inheritance[:, None, None],
        )
        put_where(self.moves, spare, (share * moves.softmax(2) + (1 - share) / outcomes).log(), room)
        put_where(self.pays, spare, (NEW_REWARD + KEPT_REWARD * pays.sigmoid()).logit(), room)
        slots, usual = (
            torch.arange(maps, device=winner.device),
            self.episodes / self.episodes.sum(1, keepdim=True).clamp(min=1),
        )
        prior = usual.lerp(one_hot(self.last, maps).to(usual), self.stickiness[:, None]).clamp(min=1e-30)
        prior = torch.where(slots == self.opened[:, None], self.novelty[:, None], prior)
        assign(self.scores, torch.where(slots <= self.opened[:, None], prior.log(), CLOSED), ended)
