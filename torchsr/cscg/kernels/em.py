"""EM to convergence on one short walk, where a call from Python for each pass would cost more than the pass."""

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.core.kernels.vectors import load, splat, store, total
from torchsr.cscg.kernels.messages import Chain, backward, count, forward
from torchsr.cscg.messages import FLOOR


@kernel
def converge(
    chain: Chain,
    messages: tuple[np.ndarray, ...],
    by_block: tuple[np.ndarray, np.ndarray],
    row: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
    iterations: int,
    tolerance: float,
) -> None:
    """Leave the last iteration's expected counts in ``counts``. Blocks of one ``row`` are normalised together."""
    (chances, beliefs, ratios), last, width, tile = messages, -np.inf, counts.shape[2], chain.tile
    no = bool(0)  # for a literal False, numba would compile each pass once more
    for iteration in range(iterations):
        for block in range(len(row) if iteration else 0):
            for i in range(chain.clones):
                scale = np.float32(1) / max(totals[row[block], i], np.float32(FLOOR))
                for j in range(0, width, len(tile)):
                    store(chain.blocks, (block, i, j), load(counts, (block, i, j), tile) * splat(scale, tile))
        forward(chain, chances, beliefs, no)
        backward(chain, chances, beliefs, ratios, counts, no)
        count(chain, chances, beliefs, ratios, by_block[0], by_block[1], counts)
        likelihood = 0.0
        for chance in chances:
            likelihood += np.log(max(chance, np.float32(FLOOR))) / len(chances)
        if tolerance > 0 and likelihood - last < tolerance:
            return
        last = likelihood
        for pair in range(len(totals)):
            for i in range(chain.clones):
                totals[pair, i] = 0
        for block in range(len(row)):
            for i in range(chain.clones):
                sums = splat(0, tile)
                for j in range(0, width, len(tile)):
                    sums = sums + load(counts, (block, i, j), tile)
                totals[row[block], i] += total(sums)
