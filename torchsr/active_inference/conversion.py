"""Casting a clone graph as a POMDP."""

import torch

from torchsr.active_inference.planner import POMDP
from torchsr.core.graph import SEEN, Graph
from torchsr.cscg.model import CSCG
from torchsr.cscg.noise import confusion


def entered(graph: Graph, most: int | None = None) -> Graph:
    """Return the states that something leads to, or the ``most`` busiest of them."""
    incoming = graph.counts.sum((0, 1))
    busiest = incoming.argsort(descending=True, stable=True)[: max(int((incoming >= SEEN).sum()), 1)]
    return graph.subgraph(busiest[:most].sort().values)


def pomdp_of(graph: Graph, symbols: int, states: int) -> POMDP:
    """Return one agent's arrays. States past the graph's own are dummies, as is the added last symbol."""
    actions, own = graph.counts.shape[:2]
    emitted = torch.cat([graph.symbols, torch.full((states - own,), symbols)])
    transitions = torch.zeros(actions, states, states)
    transitions[:, :own, :own] = graph.transitions()
    transitions[:, :, -1] = transitions.sum(2) == 0
    likelihood = (emitted == torch.arange(symbols + 1)[:, None]).float()
    return POMDP(
        likelihood[None],
        transitions.permute(2, 1, 0)[None],
        torch.zeros(1, symbols + 1),
        (emitted < symbols)[None] / own,
    )


def to_pomdp(model: CSCG) -> POMDP:
    """Return each agent's A, B, C and D, with C all zero.

    The states are those with incoming counts, in the model's order. A last, absorbing dummy state with a symbol of
    its own follows any state and action that were never seen together. Smaller graphs are padded with more dummies.
    """
    graphs = [entered(model.graph(agent)) for agent in range(len(model.counts))]
    states = 1 + max(len(graph.states) for graph in graphs)
    arrays = zip(*(pomdp_of(graph, model.symbols, states) for graph in graphs), strict=True)
    pomdp = POMDP(*(torch.cat(parts).to(model.counts.device) for parts in arrays))
    if model.noise is not None:
        pomdp.A[:, :-1] = confusion(model.noise, model.symbols).to(pomdp.A.dtype) @ pomdp.A[:, :-1]
    return pomdp
