"""``torchsr.cscg.messages`` for one agent. Blocks have zero rows up to a multiple of 8, and rows of whole vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.core.kernels.lanes import fma, load, maximum, prefetch, splat, store, total, totals, where_above
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.cscg.messages import FLOOR

BATCH = 32  # steps whose messages stay in the first-level cache while their counts are taken


class Chain(NamedTuple):
    blocks: np.ndarray
    evidence: np.ndarray
    start: np.float32
    clones: int
    block: np.ndarray
    symbol: np.ndarray


def _forward_by(include: Callable[..., Any], join: Callable[..., Any], name: str) -> Callable[..., None]:
    def forward(chain: Chain, chances: np.ndarray, beliefs: np.ndarray) -> None:
        blocks, evidence, width = chain.blocks, chain.evidence, beliefs.shape[1]
        flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
        for t in range(len(chances)):
            block, symbol, sums = chain.block[t], chain.symbol[t], splat(0)
            for j in range(0, width, LANES):
                joint = splat(chain.start)
                if block >= 0:
                    last, a = beliefs[index(t - 1)], splat(0)
                    b = c = d = a  # four sums, so that each addition need not wait for the last
                    for row in range(0, chain.clones, 4):
                        i = index(row)
                        a = include(splat(last[i]), load(blocks, (block, i, j)), a)
                        b = include(splat(last[i + 1]), load(blocks, (block, i + 1, j)), b)
                        c = include(splat(last[i + 2]), load(blocks, (block, i + 2, j)), c)
                        d = include(splat(last[i + 3]), load(blocks, (block, i + 3, j)), d)
                    joint = join(join(a, b), join(c, d))
                joint = joint * load(evidence, (symbol, j))
                joint = where_above(joint, FLOOR, joint)
                store(beliefs, (t, j), joint)
                sums = sums + joint
            chances[t] = mass = total(sums)
            if mass == 0:
                for j in range(0, width, LANES):
                    store(beliefs, (t, j), load(evidence, (symbol, j)))
                    sums = sums + load(evidence, (symbol, j))
                mass = max(total(sums), np.float32(FLOOR))
            for j in range(0, width, LANES):
                store(beliefs, (t, j), load(beliefs, (t, j)) * splat(np.float32(1) / mass))
        swap_flush_mode(flush_mode)

    return kernel(forward, name)


forward = _forward_by(fma, inline(lambda a, b: a + b), "sum")
forward_best = _forward_by(inline(lambda a, b, c: maximum(a * b, c)), maximum, "best")


@kernel
def backward(chain: Chain, chances: np.ndarray, beliefs: np.ndarray, ratios: np.ndarray, smooth: bool) -> None:
    """Fill ``ratios`` with each step's smoothed belief over its predicted one; if asked, smooth ``beliefs`` in place.

    P(clone i at t - 1, clone j at t) is then beliefs[t - 1, i] × blocks[i, j] × ratios[t, j].
    """
    blocks, width, steps = chain.blocks, beliefs.shape[1], len(chances)
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for back in range(steps):
        t = index(steps - 1 - back)
        future, linked = ratios[t], back > 0 and chain.block[t + 1] >= 0 and chances[t + 1] > 0
        for j in range(0, width, LANES):
            store(future, (j,), splat(1))
        for row in range(0, chain.clones if linked else 0, 4):
            block, i, a = chain.block[t + 1], index(row), splat(0)
            b = c = d = a
            for j in range(0, width, LANES):
                ratio = load(ratios, (t + 1, j))
                a, b = fma(load(blocks, (block, i, j)), ratio, a), fma(load(blocks, (block, i + 1, j)), ratio, b)
                c, d = fma(load(blocks, (block, i + 2, j)), ratio, c), fma(load(blocks, (block, i + 3, j)), ratio, d)
            future[i], future[i + 1], future[i + 2], future[i + 3] = totals(a, b, c, d)
        sums = splat(0)
        for j in range(0, width, LANES):
            sums = fma(load(beliefs, (t, j)), load(future, (j,)), sums)
        scale = splat(np.float32(1) / max(total(sums), np.float32(FLOOR)))
        by_chance = splat(np.float32(1) / max(chances[t], np.float32(FLOOR)))
        for j in range(0, width, LANES):
            belief = load(beliefs, (t, j))
            gain = where_above(belief, 0, load(future, (j,)) * scale)
            store(future, (j,), gain * load(chain.evidence, (chain.symbol[t], j)) * by_chance)
            if smooth:
                store(beliefs, (t, j), belief * gain)
    swap_flush_mode(flush_mode)


@inline
def _add_counts(chain: Chain, counts: np.ndarray, block: int, i: int, j: int, sums: Any) -> None:
    store(counts, (block, i, j), fma(sums, load(chain.blocks, (block, i, j)), load(counts, (block, i, j))))


@kernel
def count(
    chain: Chain,
    chances: np.ndarray,
    beliefs: np.ndarray,
    ratios: np.ndarray,
    order: np.ndarray,
    edges: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add up the pairs as a matrix product per block, whose steps are ``order[edges[block]:edges[block + 1]]``."""
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for block in range(len(counts)):
        for first in range(edges[block], edges[block + 1], BATCH):
            steps = order[first : min(first + BATCH, edges[block + 1])]
            for t in order[first + len(steps) : first + 2 * len(steps)]:  # a block's steps are scattered in memory
                for j in range(0, beliefs.shape[1], LANES):
                    prefetch(ratios, (t, j))
                    prefetch(beliefs, (t - 1, j))
            for t in steps:
                for j in range(0, beliefs.shape[1] if chances[t] == 0 else 0, LANES):
                    store(ratios, (t, j), splat(0))
            for j in range(0, beliefs.shape[1], LANES):
                for row in range(0, chain.clones, 8):
                    i, a = index(row), splat(0)
                    b = c = d = e = f = g = h = a
                    for t in steps:
                        ratio, last = load(ratios, (t, j)), beliefs[index(t - 1)]
                        a, b = fma(splat(last[i]), ratio, a), fma(splat(last[i + 1]), ratio, b)
                        c, d = fma(splat(last[i + 2]), ratio, c), fma(splat(last[i + 3]), ratio, d)
                        e, f = fma(splat(last[i + 4]), ratio, e), fma(splat(last[i + 5]), ratio, f)
                        g, h = fma(splat(last[i + 6]), ratio, g), fma(splat(last[i + 7]), ratio, h)
                    for offset, sums in enumerate((a, b, c, d, e, f, g, h)):
                        _add_counts(chain, counts, block, i + offset, j, sums)
    swap_flush_mode(flush_mode)


@kernel
def backtrack(chain: Chain, chances: np.ndarray, scores: np.ndarray, path: np.ndarray) -> None:
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for t in range(len(path) - 1, -1, -1):
        linked = t + 1 < len(path) and chain.block[t + 1] >= 0 and chances[t + 1] > 0
        best, highest = -1, np.float32(0)
        for i in range(chain.clones):
            score = scores[t, i] * chain.blocks[chain.block[t + 1], i, path[t + 1]] if linked else scores[t, i]
            if score > highest:
                best, highest = i, score
        path[t] = best
    swap_flush_mode(flush_mode)
