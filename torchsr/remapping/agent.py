"""An agent that infers its context, and keeps a successor representation for each."""

from typing import Any, Self

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.figures import Figures, Heatmap, Panels
from torchsr.core.indexing import one_hot, padded, put_where, take
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.roles import Observation, Tallies, Transition
from torchsr.core.settings import Share, Switch
from torchsr.core.spaces import Spaces
from torchsr.core.sweep import values_of
from torchsr.remapping.contexts import Contexts, ContextSettings
from torchsr.remapping.diary import SCORES, Diary
from torchsr.tabular import rules
from torchsr.tabular.base import TabularAgent, TabularSettings

AGENTS_DRAWN = 48
LONG_HORIZON = 0.95  # a discount


class ContextSRSettings(ContextSettings, TabularSettings):
    sr_rate: Share = 0.3
    """The successor matrix's learning rate α_sr. It is 0.03 where places look alike, if any γ is above 0.95."""
    model_rate: Share = 0.3
    """The learning rate of each map's one-step model."""
    told: Switch = False
    """A baseline: the agent is told the true context, and infers nothing."""

    def resolve(self, spaces: Spaces) -> Self:
        self._explore_among_look_alikes(spaces)
        if spaces.first.aliased and max(values_of(self.gamma)) > LONG_HORIZON:
            self._prefer(ContextSRSettings, {"sr_rate": 0.03})  # the noise in M would outweigh the values' slope
        return super().resolve(spaces)


class ContextSR(TabularAgent):
    """Acts and learns by SR-TD in the map of its most probable context, through that map's own one-step model.

    A *site* is an arrival in a state or, after all those, a stay in it, such as the move out of a goal that pays on
    exit. w is each state's most probable reward, or with a ``reward_rate`` its expected one.
    """

    Settings = ContextSRSettings
    kernel = "torchsr.remapping.kernels.agent"
    fitted_settings = ("sr_rate", "model_rate", "stickiness", "gamma")

    successor: Float[Tensor, "agent map_state width"]
    model: Float[Tensor, "agent map_pair outcome"]
    targets: Int[Tensor, "agent pair outcome"]  # the state that each outcome stands for, as first seen; -1 before
    amounts: Float[Tensor, "agent 2 site"]  # the last reward there of at most 0, and the last above 0
    sr_rate: Float[Tensor, " agent"]
    model_rate: Float[Tensor, " agent"]
    told: Bool[Tensor, " agent"]

    def __init__(self, settings: ContextSRSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        assert settings.maps, "resolve the settings first"
        agents, states, pairs = population.size, spaces.states, spaces.states * spaces.actions
        self.contexts, self.diary = Contexts(settings, pairs, 2 * states, population), Diary(agents, settings.maps)
        self.maps, self.width, self.slots = settings.maps, padded(states), self.contexts.moves.shape[3]
        self.register_buffer("successor", torch.eye(states, self.width).repeat(agents, self.maps, 1))
        self.register_buffer("model", torch.zeros(agents, self.maps * pairs, self.slots))
        self.register_buffer("targets", torch.full((agents, pairs, self.slots), -1, dtype=torch.int32))
        self.register_buffer("amounts", torch.zeros(agents, 2, 2 * states))
        self.register_buffer("sr_rate", population.each(settings.sr_rate))
        self.register_buffer("model_rate", population.each(settings.model_rate))
        self.register_buffer("told", population.each(settings.told, torch.bool))

    def _truth(self, seen: Observation) -> Int[Tensor, " agent"]:
        return torch.zeros_like(seen.state) if seen.context is None else seen.context

    def _map(self, seen: Observation) -> Int[Tensor, " agent"]:
        return torch.where(self.told, self._truth(seen).clamp(max=self.maps - 1), self.contexts.best())

    def _weights(self, context: Int[Tensor, " agent"]) -> Float[Tensor, "agent width"]:
        paying, (costs, gains) = self.contexts.paying(context), self.amounts.unbind(1)
        arriving, staying = costs.lerp(gains, paying).chunk(2, 1)
        return nn.functional.pad(arriving + staying.clamp(min=0), (0, self.width - self.spaces.states))

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        """An untried action is thought as good as the present state, so that it does get tried."""
        context, state, pairs = self._map(observation), observation.state, self.pairs(observation.state)
        ahead = torch.cat([state[:, None], take(self.targets, pairs).flatten(1).clamp(min=0)], 1)
        rows = take(self.successor, context[:, None] * self.spaces.states + ahead)
        values = (rows * self._weights(context)[:, None]).sum(2)
        chances = take(self.model, context[:, None] * self.targets.shape[1] + pairs)
        total = chances.sum(2)
        return torch.where(total > 0, (chances * values[:, 1:].view_as(chances)).sum(2) / total, values[:, :1])

    def _outcome(self, pair: Tensor, after: Tensor, where: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"]:
        """Return the number of a move's outcome. A new one takes the first free slot, or else the last."""
        targets = take(self.targets, pair)
        passed = ((targets != after[:, None]) & (targets >= 0)).long().cumprod(1).sum(1)
        outcome = passed.clamp(max=self.slots - 1)
        put_where(self.targets.flatten(1), pair * self.slots + outcome, after.int(), where)
        return outcome

    def learn(self, step: Transition) -> None:
        state, after, states, online = (
            step.observation.state,
            step.next_observation.state,
            self.spaces.states,
            step.online,
        )
        pair, stayed, paid = state * self.spaces.actions + step.action, after == state, step.reward > 0
        outcome, site = self._outcome(pair, after, step.moved), after + states * stayed
        put_where(self.amounts.flatten(1), site + 2 * states * paid, step.reward, online)
        self.contexts.weigh(pair, outcome, site, paid, step.moved)

        context = self._map(step.observation)
        self.contexts.learn_chance(context, site, paid, online)
        entry, first = context * self.targets.shape[1] + pair, context * states
        chances = take(self.model, entry).lerp(one_hot(outcome, self.slots).to(self.model), self.model_rate[:, None])
        put_where(self.model, entry, chances, online)
        rules.make_terminal(self.successor, first + after, online & step.terminated, own_column=after)
        rows = rules.rows_of(self.successor, first + state, first + after, self.gamma * ~(step.terminated & stayed))
        rules.successor_td_update(self.successor, rows, self.sr_rate * online, own_column=state)

        if not surely_none(ended := step.terminated | step.truncated):
            self.contexts.close(context, ended, online)
            self.diary.note(self._truth(step.observation), context, self.contexts.opened, ended)

    def _shown(self) -> Int[Tensor, " agent"]:
        return torch.where(self.told, self.contexts.last, self.contexts.best())

    def successors(self) -> Float[Tensor, "agent state future"]:
        """Return the map in use."""
        return take(self.successor.unflatten(1, (self.maps, -1)), self._shown())[..., : self.spaces.states]

    def values(self) -> Float[Tensor, "agent state"]:
        return (self.successors() @ self._weights(self._shown())[:, : self.spaces.states, None])[..., 0]

    def tallies(self) -> Tallies:
        per_episode = {name: (self.diary.sums[:, place], self.diary.sums[:, -1]) for place, name in enumerate(SCORES)}
        return per_episode | {"context/final_maps": (self.contexts.opened, torch.ones_like(self.contexts.opened))}

    def cautions(self) -> list[str]:
        found = []
        if full := float((self.contexts.opened == self.maps).float().mean()) if self.maps > 1 else 0:
            found.append(f"{full:.0%} of the agents have opened all their {self.maps} maps. Raise model.maps.")
        if self.slots < (self.spaces.outcomes or self.spaces.states) and (self.targets[..., -1] >= 0).any():
            found.append(
                f"some moves have had {self.slots} outcomes, and no more are told apart. Raise model.outcomes."
            )
        return found

    def make_figures(self, env: Any) -> Figures:
        """Show the contexts that it inferred, beside the true ones."""
        history = self.diary.history()[:AGENTS_DRAWN]
        history = history[:, : max(int((history[..., 0] >= 0).sum(1).max()), 1)]
        true, used = torch.where(history < 0, torch.nan, history).unbind(2)
        episodes = f"the last {history.shape[1]} episodes, at their ends"
        rows = (
            [Heatmap(true, "true context", "", "agent", "categories")],
            [Heatmap(used, "map in use", episodes, "agent", "categories")],
        )
        return {"context/episodes": Panels(rows, (7.5, 2.4), file="context")}
