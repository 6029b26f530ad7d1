"""The route that a value map implies."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor


def best_moves(
    values: Float[Tensor, "*any state"], ahead: Int[Tensor, "state action"]
) -> Bool[Tensor, "*any state action"]:
    """Return which actions lead to the neighbour of highest value. Staying in place does not count."""
    moves = ahead != torch.arange(len(ahead), device=ahead.device)[:, None]
    worth = torch.where(moves, values[..., ahead], -torch.inf)
    return moves & (worth == worth.amax(-1, keepdim=True))


def distances_to(goal: int, ahead: Int[Tensor, "state action"]) -> Float[Tensor, " state"]:
    """Return the fewest moves from each state to ``goal``; ∞ where there is no way."""
    distance = torch.full((len(ahead),), torch.inf, device=ahead.device)
    distance[goal] = 0
    while not torch.equal(shorter := torch.minimum(distance, distance[ahead].amin(1) + 1), distance):
        distance = shorter
    return distance


def takes_shortest_route(
    values: Float[Tensor, "*any state"], ahead: Int[Tensor, "state action"], start: int, goal: int
) -> Bool[Tensor, "*any"]:
    """Return whether stepping to the best neighbour leads from ``start`` to ``goal`` by a shortest path.

    It must do so however ties are broken, so a flat map fails.
    """
    return leads_by_shortest_route(best_moves(values, ahead), ahead, start, goal)


def leads_by_shortest_route(
    best: Bool[Tensor, "*any state action"], ahead: Int[Tensor, "state action"], start: int, goal: int
) -> Bool[Tensor, "*any"]:
    """Return whether every choice among the ``best`` actions leads from ``start`` to ``goal`` by a shortest path."""
    distance = distances_to(goal, ahead)
    closer, sure = distance[ahead] < distance[:, None], (distance == 0).expand(best.shape[:-1])
    for _ in range(int(distance[start].nan_to_num(posinf=0))):
        sure = sure | (best.any(-1) & (~best | (closer & sure[..., ahead])).all(-1))
    return sure[..., start]
