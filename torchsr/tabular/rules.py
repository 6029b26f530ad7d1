"""The tabular learning rules, one function each. Equations are numbered as in Russek et al. (2017).

Each changes a table in place, for one move of each agent. A rate of 0 leaves an agent as it is, and a discount of 0
ends its episode, so nothing branches. ``kernels/rules.py`` has the same rules for the fused backend.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchsr.core.indexing import add_at, column, one_hot, put, put_where, stored, take

Each = Float[Tensor, " agent"]
Index = Int[Tensor, " agent"]
Traces = Float[Tensor, "agent item"]
Matrix = Float[Tensor, "agent item width"]  # M over states, or H over state-action pairs

# TD on changing features can diverge at high rates. Capping the error keeps such an agent's numbers finite.
MAX_ERROR = 1e15


def delta_rule(table: Float[Tensor, "agent item"], item: Index, target: Each, rate: Each) -> None:
    """x += α(target − x) (Rescorla and Wagner 1972)."""
    old = take(table, item)
    put(table, item, old + rate * (target - old))


def td_update(
    values: Float[Tensor, "agent item"], item: Index, reward: Each, discount: Each, next_value: Each, rate: Each
) -> None:
    """V(s) += α[r + γV(s′) − V(s)] (eq. 4; Sutton 1988).

    On state-action pairs, with the best of Q(s′,·) as the next value, this is Q-learning (Watkins 1989).
    """
    delta_rule(values, item, reward + discount * next_value, rate)


class Rows(NamedTuple):
    """What both successor rules need of a move from s to s′. They share it, as reading rows is most of the cost."""

    item: Index
    """s"""
    here: Float[Tensor, "agent width"]
    """M(s,:)"""
    difference: Float[Tensor, "agent width"]
    """γM(s′,:) − M(s,:)"""


def rows_of(successor: Matrix, item: Index, next_item: Index, discount: Each) -> Rows:
    here = take(successor, item)
    return Rows(item, here, take(successor, next_item).mul_(column(discount)).sub_(here))


def weight_td_update(weights: Float[Tensor, "agent width"], rows: Rows, reward: Each, rate: Each) -> None:
    """w += α δ M(s,:) / ‖M(s,:)‖², where δ = r + γV(s′) − V(s) and V = Mw (eqs. 4, 8 and 15)."""
    error = (reward + vecdot(rows.difference, weights)).clamp(-MAX_ERROR, MAX_ERROR)
    gain = rate * error / vector_norm(rows.here, dim=1).square()  # M(s,s) ≥ 1, so never 0/0
    weights.addcmul_(column(gain), rows.here)


def successor_td_update(successor: Matrix, rows: Rows, rate: Each, own_column: Index | None = None) -> None:
    """M(s,:) += α[1ₛ + γM(s′,:) − M(s,:)] (eqs. 10, 17 and 18; Dayan 1993). This uses ``rows`` up.

    Where several matrices are stacked, ``own_column`` is s, which is then not the number of its row.
    """
    row = rows.here.addcmul_(column(rate), rows.difference)
    add_at(row, rows.item if own_column is None else own_column, rate)
    put(successor, rows.item, row)


def weight_trace_update(
    weights: Float[Tensor, "agent width"], successor: Matrix, rows: Rows, traces: Traces, reward: Each, rate: Each
) -> None:
    """w += α δ Σₓ e(x) M(x,:) / ‖M(x,:)‖²: ``weight_td_update`` as TD(λ) (Sutton 1988)."""
    error = (reward + vecdot(rows.difference, weights)).clamp(-MAX_ERROR, MAX_ERROR)
    gains = (rate * error)[:, None] * traces / successor.square().sum(2)
    weights.add_((stored(gains)[..., None] * successor).sum(1))


def successor_trace_update(successor: Matrix, rows: Rows, traces: Traces, rate: Each) -> None:
    """M(x,:) += α e(x) [1ₛ + γM(s′,:) − M(s,:)] for every x (Gershman et al. 2012)."""
    error = stored(rows.difference + one_hot(rows.item, successor.shape[2]))
    successor.addcmul_(stored(rate[:, None] * traces)[..., None], error[:, None])


def make_terminal(
    successor: Matrix, item: Index, where: Bool[Tensor, " agent"], own_column: Index | None = None
) -> None:
    """M(s,:) = 1ₛ: nothing follows a goal, whatever was learned while it was an ordinary state."""
    put_where(successor, item, one_hot(item if own_column is None else own_column, successor.shape[2]), where)


def bellman_row(
    successor: Matrix,
    state: Index,
    targets: Int[Tensor, "agent branch"],
    chances: Float[Tensor, "agent branch"],
    gamma: Each,
) -> Float[Tensor, "agent width"]:
    """Return 1ₛ + γT(s,:)M (eq. 9), for a row of T that leads to ``targets`` with ``chances``."""
    following = (gamma[:, None] * chances)[..., None] * take(successor, targets)
    return one_hot(state, successor.shape[2]) + following.sum(1)


def rank_one_update(successor: Matrix, state: Index, residual: Float[Tensor, "agent width"], gamma: Each) -> None:
    """Keep M = (I − γT)⁻¹ (eq. 12) after row s of T has changed (Sherman and Morrison 1950).

    M += M(:,s) e / (1 − e(s)), where e = γΔT(s,:)M is what row s now lacks of its ``bellman_row``.
    """
    scale = torch.maximum(1 - take(residual, state), 1 - gamma)  # only rounding could take it lower
    reaching = stored(successor.gather(2, state[:, None, None].expand(-1, successor.shape[1], 1)))
    successor.addcmul_(reaching, (residual / scale[:, None])[:, None])
