"""One agent's learned graph, without the clones that it does not use."""

from typing import NamedTuple

import numpy as np
import scipy  # which imports its parts on first use
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.errors import UserError

SEEN = 0.5  # a transition is an edge if it is expected to have happened this often


class Route(NamedTuple):
    actions: list[int]
    states: list[int]
    """From the start to the goal, so one longer."""


class Edges(NamedTuple):
    """A graph as a list of its transitions, whose size follows those that occur."""

    action: Int[Tensor, " edge"]
    source: Int[Tensor, " edge"]
    target: Int[Tensor, " edge"]
    weight: Float[Tensor, " edge"]
    """Its expected count."""

    def among(self, states: Int[Tensor, " node"]) -> "Edges":
        """Return the edges between these states, which are numbered by their place in the list."""
        numbers = torch.full((int(torch.cat([states, self.source, self.target]).max()) + 1,), -1)
        numbers[states] = torch.arange(len(states))
        renumbered = self._replace(source=numbers[self.source], target=numbers[self.target])
        return Edges(*(part[(renumbered.source >= 0) & (renumbered.target >= 0)] for part in renumbered))

    def chances(self) -> Float[Tensor, " edge"]:
        """Return P(target | source, action), without pseudocounts."""
        rows, which = (self.source * (int(self.action.numpy().max(initial=0)) + 1) + self.action).unique(
            return_inverse=True
        )
        return self.weight / self.weight.new_zeros(len(rows)).index_add_(0, which, self.weight)[which]

    def counts(self, actions: int, nodes: int) -> Float[Tensor, "action node next"]:
        return self.weight.new_zeros(actions, nodes, nodes).index_put_(
            (self.action, self.source, self.target), self.weight
        )


class Graph(NamedTuple):
    states: Int[Tensor, " node"]
    """Each node's state in the model."""
    symbols: Int[Tensor, " node"]
    counts: Float[Tensor, "action node next"]

    def transitions(self) -> Float[Tensor, "action node next"]:
        """Return P(next | node, action) without pseudocounts; all zero for a pair that was never seen."""
        totals = self.counts.sum(2, keepdim=True)
        return torch.where(totals >= SEEN, self.counts / totals.clamp(min=SEEN), 0.0)

    def subgraph(self, nodes: Int[Tensor, " kept"]) -> "Graph":
        return Graph(self.states[nodes], self.symbols[nodes], self.counts[:, nodes][:, :, nodes])

    def renumbered(self) -> "Graph":
        """Return the graph with its nodes' own numbers as their states."""
        return self._replace(states=torch.arange(len(self.states)))

    def distances(self) -> Float[Tensor, "node goal"]:
        """Return the fewest edges from each node to each other; ∞ where there is no way."""
        return torch.from_numpy(scipy.sparse.csgraph.shortest_path(self._edges(), unweighted=True)).float()

    def route(self, start: int, goal: int) -> Route | None:
        """Return a way of the fewest edges between two of the model's states, or None if there is none."""
        states = self.states.tolist()
        for state in (start, goal):
            if state not in states:
                raise UserError(f"state {state} is not in the graph.")
        first, way = states.index(start), [states.index(goal)]
        before = scipy.sparse.csgraph.breadth_first_order(self._edges(), first)[1]
        while way[0] != first:
            if before[way[0]] < 0:
                return None
            way.insert(0, int(before[way[0]]))
        actions = self.transitions()[:, way[:-1], way[1:]].argmax(0)
        return Route(actions.tolist(), [states[node] for node in way])

    def _edges(self) -> np.ndarray:
        return (self.counts >= SEEN).any(0).numpy()
