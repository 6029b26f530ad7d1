"""The fused backend's entry points on CUDA. Each agent has a team of threads, which writes nothing of another's."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from torchsr.core.kernels.arguments import scratch_pointer, table_pointer, unpacking
from torchsr.core.kernels.chip import move_arrays
from torchsr.core.kernels.jit import inline
from torchsr.core.kernels.loop import build_loop
from torchsr.core.kernels.parallel import team_size
from torchsr.core.kernels.sizes import Sizes
from torchsr.core.kernels.target import agent_number, cycles

MOST_STEPS = 64  # between two looks at the card's clock
LOOKS = 8  # the fewest in a launch, unless single steps take longer than that allows


class Shared(NamedTuple):
    """What all teams are given alike."""

    world: Any
    model: Any
    width: int
    until: int
    most_cycles: int
    """After so many of the card's, a team stops early, and goes on in the next launch."""
    counts: Any
    """[agent]: the records written so far."""
    records: Any
    """[agent, record]. A team whose row is full stops early too."""
    unfinished: Any
    """[agent]: whether it stopped early."""
    moves: Any
    """The arrays that are kept on the chip."""
    scratch_bytes: int
    """From one agent's scratch to the next."""


def build_entry(laws: ModuleType, rules: ModuleType, sizes: Sizes, shared: Any, scratch: Any) -> Callable[..., None]:
    """Return the entry point, given the numba types of a ``Shared`` and of agent 0's scratch. It takes both packed."""
    loop = inline(build_loop(laws, rules, sizes))
    unpack_shared = unpacking(shared, table_pointer)
    unpack_scratch = unpacking(scratch, scratch_pointer)

    def entry(shared_words: tuple[int, ...], scratch_words: tuple[int, ...]) -> None:
        k = agent_number()
        given = unpack_shared(shared_words, k)
        if k >= len(given.counts):
            return
        own = unpack_scratch(scratch_words, k * given.scratch_bytes)
        move_arrays(given.moves, k, True)
        time = given.world.schedule.time
        now = cycles()
        deadline = now + given.most_cycles
        steps = 1
        while True:
            pause = min(time[k] + steps, given.until)
            free = given.records[k, given.counts[k] :]
            agent, _ = loop(given.world, given.model, given.width, k, k + 1, pause, own, given.counts, free, None)
            full = agent == k
            finished = not full and (pause == given.until or time[k] < pause)
            before = now
            now = cycles()
            if finished or full or now > deadline:
                break
            # Single threads keep to single steps. Those of a warp wait for each other wherever one's episode ends.
            if team_size() > 1 and 2 * LOOKS * (now - before) < given.most_cycles:
                steps = min(2 * steps, MOST_STEPS)
        given.unfinished[k] = not finished
        move_arrays(given.moves, k, False)

    return entry


class Batch(NamedTuple):
    """What all teams of a ``batch_kernel`` are given alike."""

    part: Any
    chosen: Any
    """Whether each agent takes part."""
    first: int
    """The launch's first agent, whose scratch is the first too."""
    scratch_bytes: int


def build_batch_entry(rules: ModuleType, batch: Any, scratch: Any) -> Callable[..., None]:
    """Like ``build_entry``, for a part's periodic work."""
    unpack_batch = unpacking(batch, table_pointer)
    unpack_scratch = unpacking(scratch, scratch_pointer)

    def entry(batch_words: tuple[int, ...], scratch_words: tuple[int, ...]) -> None:
        given = unpack_batch(batch_words, 0)
        k = given.first + agent_number()
        if k < len(given.chosen) and given.chosen[k]:
            rules.consolidate(given.part, k, unpack_scratch(scratch_words, agent_number() * given.scratch_bytes))

    return entry
