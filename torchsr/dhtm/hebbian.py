"""The Hebbian rules of the segments that exist, and the growth of new ones.

They sit inside a custom op, so that their work can follow the slots in use without the step being compiled again.
Compiled, every change to a slot would also copy its whole table.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

MOST_PER_CELL = 255
WEAKEST = 1e-8  # factors and efficiencies decay no further, so that their products stay within float32


class Slots(NamedTuple):
    """The tables of ``Segments`` that have a row for each slot."""

    source: Tensor
    efficiency: Tensor
    factor: Tensor
    cell: Tensor
    activity: Tensor
    stamp: Tensor


def decayed(activity: Tensor, stamp: Tensor, clock: Tensor, rate: Tensor) -> Float[Tensor, "agent slot"]:
    """Return a, which has decayed at every observation since its segment was last active."""
    idle = (clock[:, None] - stamp) % 2**31
    return activity * ((1 - rate[:, None].double()) ** idle).to(activity)


def _reinforce(
    slots: Slots, rates: Float[Tensor, "3 agent"], clock: Tensor, before: Tensor, after: Tensor
) -> Bool[Tensor, "agent variable"]:
    """Return which of the cells ``after`` had an active segment."""
    source, efficiency, factor, cell, activity, stamp = slots
    factor_rate, synapse_rate, activity_rate = rates[..., None]
    fired = before.gather(1, source.flatten(1).long()).view_as(source) & (factor > 0)[..., None]
    active = fired.all(2)  # s
    own = cell[:, None] == after[..., None]
    factor.copy_(torch.where(active, (factor + factor_rate * (own.any(1).float() - factor)).clamp(min=WEAKEST), factor))
    moved = (active[..., None].float() - efficiency).mul_(synapse_rate[..., None]).add_(efficiency).clamp_(min=WEAKEST)
    efficiency.copy_(torch.where(fired, moved, efficiency))
    del moved
    activity.copy_(torch.where(active, decayed(activity, stamp, clock, rates[2]) + activity_rate, activity))
    stamp.copy_(torch.where(active, (clock % 2**31).int()[:, None], stamp))
    return (own & active[:, None]).any(2)


def _grow(
    slots: Slots, used: Tensor, wanted: Bool[Tensor, "agent variable"], contexts: Tensor, cells: Tensor, clock: Tensor
) -> Bool[Tensor, "agent variable"]:
    """Return which of the wanted segments found a slot."""
    count = slots.factor.shape[1]
    slot = used[:, None] + wanted.cumsum(1) - 1
    grown = wanted & (slot < count)
    agent, slot = torch.arange(len(slot), device=slot.device)[:, None], slot.clamp(0, count - 1)
    # Adding the difference lets those that grow nothing share a slot with one that does.
    for table, new in ((slots.source, contexts), (slots.cell, cells), (slots.stamp, clock[:, None] % 2**31)):
        mask = grown.view(*grown.shape, *[1] * (table.dim() - 2))
        change = ((new - table[agent, slot]) * mask).int()
        table.scatter_add_(1, slot.view_as(mask).expand_as(change), change)
    for table in (slots.factor, slots.activity):  # an empty slot has these at 0, and its efficiencies at 1
        table.scatter_add_(1, slot, grown.to(table))
    return grown


@torch.library.custom_op("torchsr::learn_segments", mutates_args=Slots._fields)
def learn_segments(
    source: Tensor,
    efficiency: Tensor,
    factor: Tensor,
    cell: Tensor,
    activity: Tensor,
    stamp: Tensor,
    reach: Tensor,
    used: Tensor,
    rates: Tensor,
    clock: Tensor,
    before: Tensor,
    contexts: Tensor,
    after: Tensor,
    may_grow: Tensor,
) -> Tensor:
    """Update the first ``reach`` slots, and grow a segment for each cell ``after`` that had no active one, if it may.

    ``rates`` is [3, agent], for factors, synapses and activities. Return, as [agent, variable], where one was grown.
    """
    slots = Slots(source, efficiency, factor, cell, activity, stamp)
    known = _reinforce(Slots(*(table[:, : int(reach)] for table in slots)), rates, clock, before, after)
    return _grow(slots, used, may_grow & ~known, contexts, after, clock)


@learn_segments.register_fake
def _(*tensors: Tensor) -> Tensor:
    return torch.empty_like(tensors[-1])
