"""A DHTM on recorded sequences, without a world or an agent, through the fused kernel."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.core.kernels.views import views
from torchsr.dhtm.kernels import memory as kernels
from torchsr.dhtm.memory import DHTM


def follow(
    memory: DHTM, symbols: Int[Tensor, "agent step variable"], actions: Int[Tensor, "agent step"]
) -> Float[Tensor, "agent step variable"]:
    """Observe and learn each step in turn, and return the chance that was given to each symbol.

    ``actions`` holds the action that led to a step, or -1 where an episode begins. The kernel checks no ranges.
    """
    arrays, period, everyone = views(memory, kernels.Arrays), memory.segments.period, torch.ones_like(memory.one_shot)
    seen, taken = symbols.contiguous().numpy(), actions.contiguous().numpy()
    chances, expected = np.empty(seen.shape, np.float32), np.empty((memory.groups, memory.columns), np.float32)
    for first in range(0, seen.shape[1], period):
        room, steps = kernels.new_scratch(memory), slice(first, first + period)
        for k in range(len(seen)):
            kernels.follow(arrays, k, room, seen[k, steps], taken[k, steps], expected, chances[k, steps])
        memory.segments.consolidate(everyone)
    return torch.from_numpy(chances)
