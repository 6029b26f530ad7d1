"""The fused backend's entry points on CUDA: a thread for each agent, so that threads share nothing that they write."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from torchsr.core.kernels.arguments import unpacking
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.loop import build_loop
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.target import thread_number


class Shared(NamedTuple):
    """What all threads are given alike."""

    world: Any
    model: Any
    width: int
    until: int
    counts: Any
    """[agent]: the records that this launch writes."""
    records: Any
    """[agent, record]. A thread whose row is full stops early, and goes on in the next launch."""
    scratch_bytes: int
    """From one thread's scratch to the next."""


def build_entry(laws: ModuleType, rules: ModuleType, sizes: Sizes, shared: Any, scratch: Any) -> Callable[..., None]:
    """Return the entry point, given the numba types of a ``Shared`` and of thread 0's scratch. It takes both packed."""
    # A warp's threads wait for each other at a stretch's end, so whole episodes would leave most of them idle.
    loop = inline(build_loop(laws, rules, sizes, longest=1))
    unpack_shared, unpack_scratch = unpacking(shared), unpacking(scratch)

    def entry(shared_words: tuple[int, ...], scratch_words: tuple[int, ...]) -> None:
        given, k = unpack_shared(shared_words, 0), thread_number()
        if k < len(given.counts):
            given.counts[k] = 0
            own = unpack_scratch(scratch_words, k * given.scratch_bytes)
            episodes = given.records[k]
            loop(given.world, given.model, given.width, k, k + 1, given.until, own, given.counts, episodes, None)

    return entry


class Batch(NamedTuple):
    """What all threads of a ``batch_kernel`` are given alike."""

    part: Any
    time: Any
    now: int
    """Only the agents whose ``time`` is this take part."""
    scratch_bytes: int


def build_batch_entry(rules: ModuleType, batch: Any, scratch: Any) -> Callable[..., None]:
    """Like ``build_entry``, for a part's periodic work."""
    unpack_batch, unpack_scratch = unpacking(batch), unpacking(scratch)

    def entry(batch_words: tuple[int, ...], scratch_words: tuple[int, ...]) -> None:
        given, k = unpack_batch(batch_words, 0), thread_number()
        if k < len(given.time) and given.time[k] == given.now:
            rules.consolidate(given.part, k, unpack_scratch(scratch_words, k * given.scratch_bytes))

    return entry
