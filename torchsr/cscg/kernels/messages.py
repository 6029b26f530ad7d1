"""``torchsr.cscg.messages`` for one agent. Blocks have zero rows up to a multiple of 4, and rows of whole tiles."""

from typing import Any, NamedTuple

import numpy as np

from torchsr.core.indexing import LANES
from torchsr.core.kernels.jit import index, inline, kernel
from torchsr.core.kernels.target import FLUSH_TO_ZERO, swap_flush_mode
from torchsr.core.kernels.vector_type import vector_kind
from torchsr.core.kernels.vectors import fma, load, maximum, splat, store, total, where_above
from torchsr.cscg.kernels.blocks import prefetch, transpose_square
from torchsr.cscg.messages import FLOOR

ROWS = 4  # taken at once: with the widest tile, their sums fill the registers of AVX2
RESCALE = 8  # a smoothed belief sums to 1 by itself, so rounding is undone only once in so many steps
BATCH = 32  # steps whose messages stay in the first-level cache while their counts are taken


class Chain(NamedTuple):
    blocks: np.ndarray
    evidence: np.ndarray
    start: np.float32
    clones: int
    block: np.ndarray
    symbol: np.ndarray
    tile: tuple[Any, ...] = ()
    """The ``vector_kind`` in which rows are taken."""


def tile_for(clones: int) -> tuple[Any, ...]:
    """The usual 20 clones would leave two vectors of 16 lanes more than a third empty."""
    wide = LANES + LANES // 2
    return vector_kind(width=wide if LANES < clones <= wide else LANES)


@inline
def _width(chain: Chain) -> int:
    """Return the length of a row. A wide tile is a whole row, which lets the compiler drop the loops over tiles."""
    return len(chain.tile) if len(chain.tile) > LANES else chain.evidence.shape[1]


@inline
def _product(messages: np.ndarray, t: int, blocks: np.ndarray, block: int, j: int, tile: Any) -> Any:
    """Return ``messages[t] @ blocks[block]`` from column ``j`` on."""
    a = b = c = d = splat(0, tile)  # four sums, so that each addition need not wait for the last
    for row in range(0, blocks.shape[1], ROWS):
        i = index(row)
        a = fma(splat(messages[t, i], tile), load(blocks, (block, i, j), tile), a)
        b = fma(splat(messages[t, i + 1], tile), load(blocks, (block, i + 1, j), tile), b)
        c = fma(splat(messages[t, i + 2], tile), load(blocks, (block, i + 2, j), tile), c)
        d = fma(splat(messages[t, i + 3], tile), load(blocks, (block, i + 3, j), tile), d)
    return (a + b) + (c + d)


@inline
def _best_product(messages: np.ndarray, t: int, blocks: np.ndarray, block: int, j: int, tile: Any) -> Any:
    """Like ``_product``, with the greatest term in place of the sum."""
    a = b = splat(0, tile)
    for row in range(0, blocks.shape[1], 2):
        i = index(row)
        a = maximum(splat(messages[t, i], tile) * load(blocks, (block, i, j), tile), a)
        b = maximum(splat(messages[t, i + 1], tile) * load(blocks, (block, i + 1, j), tile), b)
    return maximum(a, b)


@kernel
def forward(chain: Chain, chances: np.ndarray, beliefs: np.ndarray, best: bool) -> None:
    """Fill in each step's chance and filtered belief; if ``best``, those of the likeliest path to each clone."""
    blocks, evidence, tile, width = chain.blocks, chain.evidence, chain.tile, _width(chain)
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for t in range(len(chances)):
        block, symbol, sums = chain.block[t], chain.symbol[t], splat(0, tile)
        for j in range(0, width, len(tile)):
            if block < 0:
                joint = splat(chain.start, tile)
            elif best:
                joint = _best_product(beliefs, index(t - 1), blocks, block, j, tile)
            else:
                joint = _product(beliefs, index(t - 1), blocks, block, j, tile)
            joint = joint * load(evidence, (symbol, j), tile)
            joint = where_above(joint, splat(FLOOR, tile), joint)
            store(beliefs, (t, j), joint)
            sums = sums + joint
        chances[t] = mass = total(sums)
        if mass == 0:
            for j in range(0, width, len(tile)):
                store(beliefs, (t, j), load(evidence, (symbol, j), tile))
                sums = sums + load(evidence, (symbol, j), tile)
            mass = max(total(sums), np.float32(FLOOR))
        for j in range(0, width, len(tile)):
            store(beliefs, (t, j), load(beliefs, (t, j), tile) * splat(np.float32(1) / mass, tile))
    swap_flush_mode(flush_mode)


@kernel
def backward(
    chain: Chain, chances: np.ndarray, beliefs: np.ndarray, ratios: np.ndarray, transposed: np.ndarray, smooth: bool
) -> None:
    """Fill ``ratios`` with each step's smoothed belief over its predicted one; if asked, smooth ``beliefs`` in place.

    P(clone i at t - 1, clone j at t) is then beliefs[t - 1, i] × blocks[i, j] × ratios[t, j]. ``transposed`` is room
    like the blocks, with zeros as its padding. A product with it adds whole rows, which is faster than adding up each.
    """
    tile, width, steps = chain.tile, _width(chain), len(chances)
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for block in range(len(transposed)):
        for i in range(0, transposed.shape[1], ROWS):
            for j in range(0, transposed.shape[1], ROWS):
                transpose_square(chain.blocks, (block, i, j), transposed)
    for back in range(steps):
        t, scale = index(steps - 1 - back), splat(1, tile)
        linked = back > 0 and chain.block[t + 1] >= 0 and chances[t + 1] > 0
        for j in range(0, width, len(tile)):
            future = _product(ratios, t + 1, transposed, chain.block[t + 1], j, tile) if linked else splat(1, tile)
            store(ratios, (t, j), future)
        if back % RESCALE == 0:
            sums = splat(0, tile)
            for j in range(0, width, len(tile)):
                sums = fma(load(beliefs, (t, j), tile), load(ratios, (t, j), tile), sums)
            scale = splat(np.float32(1) / max(total(sums), np.float32(FLOOR)), tile)
        by_chance = splat(np.float32(1) / max(chances[t], np.float32(FLOOR)), tile)
        for j in range(0, width, len(tile)):
            belief = load(beliefs, (t, j), tile)
            gain = where_above(belief, splat(0, tile), load(ratios, (t, j), tile) * scale)
            store(ratios, (t, j), gain * (load(chain.evidence, (chain.symbol[t], j), tile) * by_chance))
            if smooth:
                store(beliefs, (t, j), belief * gain)
    swap_flush_mode(flush_mode)


@inline
def _add_counts(blocks: np.ndarray, counts: np.ndarray, place: tuple[int, int, int], sums: Any, tile: Any) -> None:
    store(counts, place, fma(sums, load(blocks, place, tile), load(counts, place, tile)))


@inline
def _fetch(beliefs: np.ndarray, ratios: np.ndarray, steps: np.ndarray, width: int) -> None:
    """Ask for messages ahead of their use, since a block's steps are scattered in memory."""
    for t in steps:
        for j in range(0, width, LANES):
            prefetch(ratios, (t, j))
            prefetch(beliefs, (t - 1, j))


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
    """Count the pairs by a matrix product per block, whose steps are ``order[edges[block]:edges[block + 1]]``."""
    blocks, tile, width = chain.blocks, chain.tile, _width(chain)
    passes = width // len(tile) * blocks.shape[1] // ROWS  # over a batch; each fetches its share of the next
    flush_mode = swap_flush_mode(FLUSH_TO_ZERO)
    for block in range(len(counts)):
        for i in range(counts.shape[1]):
            for j in range(0, width, len(tile)):
                store(counts, (block, i, j), splat(0, tile))
        for first in range(edges[block], edges[block + 1], BATCH):
            last = min(first + BATCH, edges[block + 1])
            ahead, share = last, (last - first - 1) // passes + 1
            for place in range(first, last):
                t = index(order[index(place)])
                for j in range(0, width if chances[t] == 0 else 0, len(tile)):
                    store(ratios, (t, j), splat(0, tile))
            for j in range(0, width, len(tile)):
                for row in range(0, blocks.shape[1], ROWS):
                    _fetch(beliefs, ratios, order[ahead : ahead + share], width)
                    i, ahead = index(row), ahead + share
                    a = b = c = d = splat(0, tile)
                    for place in range(first, last):
                        t = order[index(place)]
                        ratio, belief = load(ratios, (t, j), tile), beliefs[index(t - 1)]
                        a, b = fma(splat(belief[i], tile), ratio, a), fma(splat(belief[i + 1], tile), ratio, b)
                        c, d = fma(splat(belief[i + 2], tile), ratio, c), fma(splat(belief[i + 3], tile), ratio, d)
                    _add_counts(blocks, counts, (block, i, j), a, tile)
                    _add_counts(blocks, counts, (block, i + 1, j), b, tile)
                    _add_counts(blocks, counts, (block, i + 2, j), c, tile)
                    _add_counts(blocks, counts, (block, i + 3, j), d, tile)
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
