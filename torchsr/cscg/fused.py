"""Message passing on the fused backend: an agent at a time on each thread."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.indexing import LANES
from torchsr.core.threads import each_agent
from torchsr.cscg.kernels import messages as kernels
from torchsr.cscg.kernels import narrow
from torchsr.cscg.kernels.em import converge
from torchsr.cscg.messages import Chain, Messages


def _aligned(*shape: int, make: Callable[..., np.ndarray] = np.empty) -> np.ndarray:
    """Return an array that begins on a cache line, which numpy's own do not."""
    size = math.prod(shape)
    room = make(size + LANES, np.float32)
    skip = -room.ctypes.data % 64 // 4
    return room[skip : skip + size].reshape(shape)


def _one_agent(chain: Chain, k: int) -> kernels.Chain:
    clones, tile = chain.evidence.shape[2], kernels.tile_for(chain.evidence.shape[2])
    rows, width = (-(-clones // multiple) * multiple for multiple in (kernels.ROWS, len(tile)))
    blocks = _aligned(chain.blocks.shape[1], rows, width, make=np.zeros)
    evidence = _aligned(chain.evidence.shape[1], width, make=np.zeros)
    blocks[:, :clones, :clones], evidence[:, :clones] = chain.blocks[k].numpy(), chain.evidence[k].numpy()
    return kernels.Chain(
        blocks, evidence, np.float32(chain.start[k]), clones, chain.block.numpy(), chain.symbol.numpy(), tile
    )


def _zero_blocks(single: kernels.Chain) -> np.ndarray:
    return _aligned(*single.blocks.shape, make=np.zeros)


def _by_block(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps in order of their block, and where each block's begin."""
    block, steps = chain.block.sort(stable=True)
    return steps.numpy(), np.searchsorted(block.numpy(), np.arange(chain.blocks.shape[1] + 1))


def converged_counts(
    chain: Chain, row: np.ndarray, iterations: int, tolerance: float
) -> Float[Tensor, "block clone next"]:
    """Run EM without a pseudocount for the chain's one agent. ``row`` numbers each block's action and symbol."""
    single, steps = _one_agent(chain, 0), len(chain.block)
    messages = np.empty(steps, dtype=np.float32), *(_aligned(steps, single.evidence.shape[1]) for _ in range(2))
    counts, totals = _zero_blocks(single), np.zeros((row.max() + 1, single.clones), np.float32)
    converge(single, messages, _by_block(chain), row, totals, counts, iterations, tolerance)
    return torch.from_numpy(counts[:, : single.clones, : single.clones])


class FusedMessages:
    """See ``TorchMessages``."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._sorted: tuple[Tensor, np.ndarray, np.ndarray] | None = None
        self._spare: deque[np.ndarray] = deque()

    @contextmanager
    def _room(self, *shape: int) -> Iterator[np.ndarray]:
        """Lend an array for a walk's messages. A new one in each iteration of EM would fault all its pages in again."""
        try:
            array = self._spare.pop()
        except IndexError:
            array = _aligned(*shape)
        array = array if array.shape == shape else _aligned(*shape)
        yield array
        self._spare.append(array)

    def _run(self, chain: Chain, finish: Callable[..., np.ndarray], best: bool = False) -> Messages:
        chances = np.empty((len(chain.start), len(chain.block)), dtype=np.float32)

        def job(k: int) -> np.ndarray:
            single = _one_agent(chain, k)
            with self._room(len(single.block), single.evidence.shape[1]) as beliefs:
                kernels.forward(single, chances[k], beliefs, best)
                return finish(single, chances[k], beliefs)

        found = np.stack(each_agent(job, len(chances), self.threads))
        return Messages(torch.from_numpy(chances), torch.from_numpy(found))

    def chances(self, chain: Chain) -> Float[Tensor, "agent step"]:
        return self._run(chain, lambda *_: np.zeros(0)).chance

    def filter(self, chain: Chain) -> Messages:
        return self._run(chain, lambda single, _, beliefs: beliefs[:, : single.clones].copy())

    def smooth(self, chain: Chain) -> Messages:
        def finish(single: kernels.Chain, chances: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
            with self._room(*beliefs.shape) as ratios:
                kernels.backward(single, chances, beliefs, ratios, _zero_blocks(single), True)
            return beliefs[:, : single.clones].copy()

        return self._run(chain, finish)

    def _count_narrow(self, chain: Chain) -> Messages:
        blocks, evidence, clones = chain.blocks.contiguous().numpy(), chain.evidence.numpy(), chain.evidence.shape[2]
        chances, counts = np.empty((len(blocks), len(chain.block)), dtype=np.float32), np.zeros(blocks.shape)

        def job(k: int) -> None:
            single = kernels.Chain(
                blocks[k], evidence[k], np.float32(chain.start[k]), clones, chain.block.numpy(), chain.symbol.numpy()
            )
            narrow.count(single, chances[k], np.empty((len(single.block), clones)), counts[k])

        each_agent(job, len(blocks), self.threads)
        return Messages(torch.from_numpy(chances), torch.from_numpy(counts.astype(np.float32)))

    def count(self, chain: Chain) -> Messages:
        if chain.evidence.shape[2] <= narrow.MOST_CLONES:
            return self._count_narrow(chain)
        if self._sorted is None or self._sorted[0] is not chain.block:  # the iterations of EM share one sort
            self._sorted = chain.block, *_by_block(chain)
        _, order, edges = self._sorted

        def finish(single: kernels.Chain, chances: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
            counts = _zero_blocks(single)
            with self._room(*beliefs.shape) as ratios:
                kernels.backward(single, chances, beliefs, ratios, counts, False)  # as its room
                kernels.count(single, chances, beliefs, ratios, order, edges, counts)
            return counts[:, : single.clones, : single.clones]

        return self._run(chain, finish)

    def decode(self, chain: Chain) -> Messages:
        def finish(single: kernels.Chain, chances: np.ndarray, scores: np.ndarray) -> np.ndarray:
            path = np.empty(len(chances), dtype=np.int64)
            kernels.backtrack(single, chances, scores, path)
            return path

        return self._run(chain, finish, best=True)
