"""``Traces`` for one agent. An agent without any has None in their place, and numba then leaves their code out."""

from typing import NamedTuple

import numpy as np

from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.parallel import parallel


class Traces(NamedTuple):
    decay: np.ndarray
    trace: np.ndarray


@inline
def visit(m: Traces, k: int, item: int, gamma: np.float32) -> None:
    trace, kept = m.trace[k], gamma * m.decay[k]
    for other in parallel(len(trace)):
        trace[other] *= kept
    trace[item] = 1
