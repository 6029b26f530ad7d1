"""A step of EM for few clones, where rows of whole vectors would be nearly all padding. See ``messages.py``."""

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.cscg.kernels.messages import Chain
from torchsr.cscg.messages import FLOOR

MOST_CLONES = 3


@kernel
def count(chain: Chain, chances: np.ndarray, beliefs: np.ndarray, counts: np.ndarray) -> None:
    """Filter, and then smooth ``beliefs`` in place while each step's P(clone, next clone) is added to ``counts``."""
    blocks, evidence, clones = chain.blocks, chain.evidence, chain.clones
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for t in range(len(chances)):
        block, symbol, mass = chain.block[t], chain.symbol[t], 0.0
        for j in range(clones):
            joint = float(chain.start) * (block < 0)
            for i in range(clones if block >= 0 else 0):
                joint += beliefs[t - 1, i] * blocks[block, i, j]
            joint *= evidence[symbol, j]
            beliefs[t, j] = joint * (joint > FLOOR)
            mass += beliefs[t, j]
        chances[t] = mass
        for j in range(0 if mass else clones):
            beliefs[t, j] = evidence[symbol, j]
            mass += beliefs[t, j]
        for j in range(clones):
            beliefs[t, j] /= max(mass, FLOOR)
    for t in range(len(chances) - 1, 0, -1):
        block = chain.block[t]
        if block >= 0 and chances[t] > 0:
            for j in range(clones):  # the smoothed belief over the predicted one
                predicted = 0.0
                for i in range(clones):
                    predicted += beliefs[t - 1, i] * blocks[block, i, j]
                beliefs[t, j] /= max(predicted, FLOOR)
            for i in range(clones):
                smoothed = 0.0
                for j in range(clones):
                    pair = beliefs[t - 1, i] * blocks[block, i, j] * beliefs[t, j]
                    counts[block, i, j] += pair
                    smoothed += pair
                beliefs[t - 1, i] = smoothed
    swap_flush_mode(flush_mode)
