"""The Hebbian rules of the segments that exist.

They sit inside a custom op, so that their work can follow the slots in use without the step being compiled again.
"""

import torch
from jaxtyping import Float
from torch import Tensor

WEAKEST = 1e-8  # factors and efficiencies decay no further, so that their products stay within float32


def decayed(activity: Tensor, stamp: Tensor, clock: Tensor, rate: Tensor) -> Float[Tensor, "agent slot"]:
    """Return a, which has decayed at every observation since its segment was last active."""
    idle = (clock[:, None] - stamp) % 2**31
    return activity * ((1 - rate[:, None].double()) ** idle).float()


@torch.library.custom_op("torchsr::reinforce", mutates_args=("efficiency", "factor", "activity", "stamp"))
def reinforce(
    source: Tensor,
    cell: Tensor,
    efficiency: Tensor,
    factor: Tensor,
    activity: Tensor,
    stamp: Tensor,
    reach: Tensor,
    rates: Tensor,
    clock: Tensor,
    before: Tensor,
    after: Tensor,
) -> Tensor:
    """Update the first ``reach`` slots; return, as [agent, variable], which cells ``after`` had an active segment.

    The tables are those of ``Segments``, and ``rates`` is [3, agent], for factors, synapses and activities.
    """
    source, cell, efficiency, factor, activity, stamp = (
        table[:, : int(reach)] for table in (source, cell, efficiency, factor, activity, stamp)
    )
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


@reinforce.register_fake
def _(*tensors: Tensor) -> Tensor:
    return torch.empty_like(tensors[-1], dtype=torch.bool)
