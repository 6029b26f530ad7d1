"""The lower level of Van de Maele et al. (2024), as an agent that needs no guide."""

from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.linalg import vecdot

from torchsr.active_inference import planner
from torchsr.active_inference.flat.graph import CloneGraph
from torchsr.active_inference.flat.settings import FlatSettings
from torchsr.active_inference.flat.tables import BEGINS, FLOOR, UNTRIED
from torchsr.active_inference.planner import FreeEnergy
from torchsr.core.figures import Figures, GraphFigure
from torchsr.core.indexing import assign, one_hot, stored, take
from torchsr.core.kinds import Accepts, Discrete
from torchsr.core.population import Population
from torchsr.core.products import surely_none
from torchsr.core.random import choose
from torchsr.core.roles import Agent, Moment, Observation, Tallies, Transition
from torchsr.core.spaces import Spaces

MOST_DRAWN = 150  # states
ALMOST_ALL = 0.9  # of the spare states. A labelling that needs more than there are is dropped, so few agents use all


class FlatActiveInference(Agent):
    """Learns a clone graph and its rewards from its own experience, and plans in it by expected free energy.

    ``active-inference`` stands for this agent in every world that has no guide.
    """

    Settings = FlatSettings
    kernel = "torchsr.active_inference.flat.kernel"
    usual_agents, usual_steps = 16, 20_000
    accepts = Accepts((Discrete,))
    fitted_settings = ("precision", "curiosity", "retention")

    precision: Float[Tensor, " agent"]
    energy: Float[Tensor, "agent 2 action"]  # the two terms of each action, at the present observation
    sums: Float[Tensor, "agent 4"]  # of those two terms as chosen, of the states in use, and of steps

    def __init__(self, settings: FlatSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.map, self.stream = CloneGraph(settings, spaces, population), population.stream("act")
        self.register_buffer("precision", population.each(settings.precision))
        self.register_buffer("energy", torch.zeros(population.size, 2, spaces.actions))
        self.register_buffer("sums", torch.zeros(population.size, 4, dtype=torch.float64))

    def _believe(self, prior: Float[Tensor, "agent clone"], seen: Observation, where: Bool[Tensor, " agent"]) -> None:
        """Apply Bayes' rule. After an impossible observation, its clones count by how often they were visited."""
        column = take(self.map.state_of, seen.state)
        usual = take(self.map.visits, column) + (column == seen.state[:, None])
        joint = prior * (column < self.map.end) + FLOOR * usual / usual.sum(1, keepdim=True)
        assign(self.map.belief, joint / joint.sum(1, keepdim=True), where)

    def _record(self, seen: Observation, online: Bool[Tensor, " agent"], action: Tensor, **outcome: Tensor) -> None:
        offered = (seen.available.long() << torch.arange(self.spaces.actions, device=online.device)).sum(1)
        row = {"symbol": seen.state.int(), "action": action.to(torch.int8), "offered": offered}
        self.map.tape.write(online, clone=torch.zeros_like(online, dtype=torch.int16), **row, **outcome)
        self.map.tape.warn_if_unread(online)

    def expected_free_energy(
        self, observation: Observation, learning: Bool[Tensor, " agent"] | None = None
    ) -> FreeEnergy:
        """Return the two terms for each first action, when the best actions follow it.

        The information is about the move's own outcomes, about the present state, and about the moves after it. An
        agent that is not ``learning`` can gain only the second kind.
        """
        graph, belief = self.map, self.map.belief
        column = take(graph.state_of, observation.state)
        novelty = take(graph.outcomes, column).clamp(min=1) / (2 * (take(graph.tries, column) + UNTRIED))
        information = take(graph.prospect, column) + graph.curiosity[:, None, None] * novelty
        utility, information = (
            vecdot(belief[..., None], term, dim=1) for term in (take(graph.utility, column), information)
        )
        if learning is not None:
            information = information * learning[:, None]
        if belief.shape[1] > 1:
            information = information + graph.curiosity[:, None] * self._salience(column)
        return FreeEnergy(utility, information)

    def _salience(self, column: Int[Tensor, "agent clone"]) -> Float[Tensor, "agent action"]:
        """Return what the next observation says about the present clone, if there are several.

        Two outcomes of one move that look alike count as ambiguity, so this is a lower bound.
        """
        graph = self.map
        chances, shown = take(graph.chances, column), take(graph.symbol_of, take(graph.successors, column))
        weight = graph.belief[..., None] * chances.sum(3)  # an untried move says nothing
        tried = weight.sum(1, keepdim=True)
        joint = chances * (weight / tried.clamp(min=planner.TINY))[..., None]
        expected = chances.new_zeros(len(column), self.spaces.actions, self.spaces.states + 1)
        expected = expected.scatter_add(2, *(part.transpose(1, 2).flatten(2) for part in (shown, joint)))
        ambiguity = -(joint * chances.clamp(min=planner.TINY).log()).sum((1, 3))
        gain = (tried[:, 0] * (planner.entropy(expected, 2) - ambiguity)).clamp(min=0)
        return gain * (column[:, 1:2] < graph.end)

    def sense(self, observation: Observation, moment: Moment) -> None:
        if not surely_none(begins := moment.first & moment.moving):
            starts, never = take(self.map.starts, take(self.map.state_of, observation.state)), torch.zeros_like(begins)
            self._believe(starts / (starts.sum(1, keepdim=True) + FLOOR), observation, begins)
            action = torch.full_like(observation.time, BEGINS)
            self._record(observation, begins & moment.online, action, reward=never.float(), terminal=never)
        assign(self.energy, torch.stack(self.expected_free_energy(observation, moment.online), 1), moment.moving)

    def action_probabilities(self, observation: Observation) -> Float[Tensor, "agent action"]:
        """Return the policy, once it has sensed."""
        open_to_it = torch.where(observation.available, 0.0, -torch.inf)
        return planner.policy_posterior(FreeEnergy(*self.energy.unbind(1)), self.precision, open_to_it)

    def act(self, observation: Observation) -> Int[Tensor, " agent"]:
        return choose(self.action_probabilities(observation), self.stream.pair(observation.time)[0])

    def learn(self, step: Transition) -> None:
        graph, actions = self.map, self.spaces.actions
        moves = take(graph.state_of, step.observation.state) * actions + step.action[:, None]
        belief = stored(graph.belief.clone())
        ahead, chances = (take(table.flatten(1, 2), moves) for table in (graph.successors, graph.chances))
        mass = (belief[..., None] * chances).flatten(1)
        prior = torch.zeros_like(graph.visits).scatter_add(1, ahead.flatten(1).long(), mass)
        graph.tries.view(len(moves), -1).scatter_add_(1, moves, belief * step.online[:, None])
        self._believe(take(prior, take(graph.state_of, step.next_observation.state)), step.next_observation, step.moved)
        self._record(step.next_observation, step.online, step.action, reward=step.reward, terminal=step.terminated)
        assign(graph.recording, step.online, step.moved)
        chosen, used = vecdot(self.energy, one_hot(step.action, actions)[:, None].to(self.energy)), graph.states_met
        self.sums += torch.cat([chosen, torch.stack([used, torch.ones_like(used)], 1)], 1) * step.moved[:, None]

    def values(self) -> Float[Tensor, "agent symbol"]:
        """Return each observation's expected utility in nats, over its clones by how often they were visited."""
        visits, values = (take(table, self.map.state_of) for table in (self.map.visits, self.map.values[..., 0]))
        return vecdot(visits, values) / visits.sum(2).clamp(min=planner.TINY)

    def activity(self, observation: Observation) -> Float[Tensor, "agent unit"]:
        column = take(self.map.state_of, observation.state)
        return torch.zeros_like(self.map.visits).scatter_add(1, column, self.map.belief)[:, :-1]

    def tallies(self) -> Tallies:
        names = (*(f"free_energy/{term}" for term in FreeEnergy._fields), "map/states")
        return {name: (self.sums[:, place], self.sums[:, -1]) for place, name in enumerate(names)}

    def cautions(self) -> list[str]:
        graph = self.map
        clones = (graph.state_of < graph.end).sum(2)
        limits = {
            "clones": (clones == clones.new_tensor(graph.state_of.shape[2])).any(1) & (graph.spare > 0),
            "spare_states": (clones.sum(1) - self.spaces.states >= ALMOST_ALL * graph.spare) & (graph.spare > 0),
            "outcomes": (graph.outcomes == graph.chances.shape[3]).flatten(1).any(1)
            & (graph.end >= graph.chances.shape[3]),
        }
        return [
            f"{float(full.float().mean()):.0%} of the agents have reached model.{key}, so their maps may be coarser "
            "than what they met. Raise it."
            for key, full in limits.items()
            if full.any()
        ]

    def make_figures(self, env: Any) -> Figures:
        if not 0 < (states := int(self.map.states_met[0])) <= MOST_DRAWN or not self.spaces.aliased:
            return {}
        title = f"The first agent's map: {states} states, coloured by observation"
        return {"graphs/map": GraphFigure(self.map.graph().renumbered(), title, file="graph")}
