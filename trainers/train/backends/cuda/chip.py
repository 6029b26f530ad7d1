"""Which of an agent's arrays stay on the chip during a launch, and where."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from torchsr.core.kernels.arguments import DeviceArray, arrays_of
from torchsr.core.kernels.chip import WORD
from torchsr.core.kernels.team import BLOCK, GROUP, MAILBOX_BYTES

# An H100's multiprocessor then still holds 32 groups, or four blocks with the matrix of a 10×10 maze each.
CAPACITY = {1: 0, GROUP: 6 << 10, BLOCK: 56 << 10}
ALIGNMENT = 16
SMALLEST = 64  # the address of an array on the chip takes registers, which a few numbers do not repay


class Candidate(NamedTuple):
    size: int
    """In bytes, of one agent's part."""
    address: int
    stride: int
    """The bytes from one agent's part to the next's."""


def table_candidates(arguments: Any, state: Iterable[Tensor], agents: int) -> list[Candidate]:
    """Return the arguments that are tensors of the state, whose first axis is the agent, and have no other view."""
    own = {(tensor.data_ptr(), tuple(tensor.shape)) for tensor in state if tensor.shape[:1] == (agents,)}
    arrays = list(dict.fromkeys(arrays_of(arguments)))
    return [
        Candidate(array.nbytes // agents, array.address, array.nbytes // agents)
        for array in arrays
        if (array.address, array.shape) in own
        and array.nbytes % (agents * WORD) == 0
        and sum(_overlap(array, other) for other in arrays) == 1
    ]


def scratch_candidates(scratch: Any, stride: int) -> list[Candidate]:
    """Views of one array have one address, and padding follows each array."""
    sizes: dict[int, int] = {}
    for array in arrays_of(scratch):
        if array.nbytes:
            sizes[array.address] = max(sizes.get(array.address, 0), array.nbytes + -array.nbytes % WORD)
    return [Candidate(size, address, stride) for address, size in sizes.items()]


def _overlap(one: DeviceArray, other: DeviceArray) -> bool:
    return max(one.address, other.address) < min(one.address + one.nbytes, other.address + other.nbytes)


class Chip:
    """The smallest arrays, as many as a team has room for."""

    def __init__(self, team: int, candidates: list[Candidate]) -> None:
        self.used = MAILBOX_BYTES if team == BLOCK else 0
        self.offsets: dict[int, int] = {}
        self.moves: list[tuple[int, int, int, int]] = []
        """As ``move_arrays`` reads them."""
        for size, address, stride in sorted(candidates, key=lambda candidate: candidate.size):
            if SMALLEST <= size <= CAPACITY[team] - self.used:
                self.offsets[address] = self.used
                self.moves.append((address, stride, size // WORD, self.used))
                self.used += size + -size % ALIGNMENT

    def _holds(self, array: DeviceArray) -> bool:
        return array.nbytes > 0 and array.address in self.offsets

    def places(self, value: Any) -> tuple[int, ...]:
        """Return which of some arguments' arrays are on the chip."""
        return tuple(place for place, array in enumerate(arrays_of(value)) if self._holds(array))

    def relocated(self, value: Any) -> Any:
        """Return arguments as plain tuples, in which an array on the chip has its offset for an address."""
        if isinstance(value, tuple):
            return tuple(map(self.relocated, value))
        if isinstance(value, DeviceArray) and self._holds(value):
            return replace(value, address=self.offsets[value.address])
        return value
