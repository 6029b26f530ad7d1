"""Counter-based random numbers: a pure function of (seed, agent, stream, counter).

The hash is SplitMix64 (Steele, Lea and Flood 2014) in wrapping int64, since torch's unsigned types lack add and
shift. ``torchsr.core.kernels.random`` gives the same bits in numba.
"""

import math
import zlib

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

GOLDEN = 0x9E3779B97F4A7C15 - 2**64
MIX_1 = 0xBF58476D1CE4E5B9 - 2**64
MIX_2 = 0x94D049BB133111EB - 2**64
PRECISION = 24  # all the bits that a float32 holds, so a draw is never rounded up to 1
SLAB = 1 << 15  # draws whose hashing stays in the cache


def _shift(bits: Tensor, by: int) -> Tensor:
    return (bits >> by) & ((1 << (64 - by)) - 1)  # the mask undoes int64's sign extension


def split_mix(key: Int[Tensor, "*#any"], counter: Int[Tensor, "*#any"]) -> Int[Tensor, "*any"]:
    """Return the 64 bits at position ``counter`` of the sequence that ``key`` names."""
    bits = key + counter * GOLDEN
    bits = (bits ^ _shift(bits, 30)) * MIX_1
    bits = (bits ^ _shift(bits, 27)) * MIX_2
    return bits ^ _shift(bits, 31)


def stream_keys(seed: int, agents: Int[Tensor, " agent"], name: str) -> Int[Tensor, " agent"]:
    """Return each agent's key for the stream called ``name``."""
    root = split_mix(torch.full_like(agents, seed), torch.full_like(agents, zlib.crc32(name.encode())))
    return split_mix(root, agents)


class Stream(nn.Module):
    """One named sequence of random numbers per agent. It has no state: the same counter gives the same draw."""

    key: Int[Tensor, " agent"]

    def __init__(self, key: Int[Tensor, " agent"]) -> None:
        super().__init__()
        self.register_buffer("key", key)

    def pair(self, counter: Int[Tensor, "agent *draw"]) -> tuple[Float[Tensor, "agent *draw"], ...]:
        """Return two independent draws from [0, 1) per counter, for the price of one hash."""
        return _draws(split_mix(self.key.view(-1, *[1] * (counter.dim() - 1)), counter))

    def normals(self, counter: Int[Tensor, "agent *draw"]) -> Float[Tensor, "agent 2 *draw"]:
        """Return two independent standard normal draws per counter (Box and Muller 1958)."""
        radius, turn = self.pair(counter)
        angle = 2 * math.pi * turn
        return (-2 * (1 - radius).log()).sqrt()[:, None] * torch.stack([angle.cos(), angle.sin()], 1)

    def table(self, *shape: int) -> Float[Tensor, "agent ..."]:
        """Return each agent's first draws in the given shape, such as for its initial weights."""
        table = torch.empty(len(self.key), math.prod(shape), device=self.key.device)
        if not table.is_meta:
            width = min(table.shape[1], SLAB)
            for keys, rows in zip(self.key.split(SLAB // width), table.split(SLAB // width), strict=True):
                for number, slab in enumerate(rows.split(width, 1)):
                    counters = number * width + torch.arange(-(-slab.shape[1] // 2), device=table.device)
                    slab.copy_(torch.cat(_draws(split_mix(keys[:, None], counters)), 1)[:, : slab.shape[1]])
        return table.view(-1, *shape)

    def entries(self, place: Int[Tensor, "agent *draw"], size: int) -> Float[Tensor, "agent *draw"]:
        """Return some places of a flattened ``table`` of ``size`` draws, without making the rest."""
        first = place - place % SLAB
        half = ((size - first).clamp(max=SLAB) + 1) // 2
        second = place - first >= half
        high, low = self.pair(place - half * second)
        return torch.where(second, low, high)


def _draws(bits: Int[Tensor, "*any"]) -> tuple[Float[Tensor, "*any"], ...]:
    low = (1 << PRECISION) - 1
    return ((bits >> 40) & low).float() * 2.0**-PRECISION, (bits & low).float() * 2.0**-PRECISION


def choose(weights: Float[Tensor, "agent option"], draw: Float[Tensor, " agent"]) -> Int[Tensor, " agent"]:
    """Pick an option in proportion to its weight, by a draw from [0, 1). If every weight is zero, pick the first."""
    running = [weights[:, 0]]
    for option in range(1, weights.shape[1]):  # cumsum would split a compiled step into two kernels
        running.append(running[-1] + weights[:, option])
    total = running[-1]
    threshold = torch.where(total > 0, draw * total, -1.0)
    choice = torch.zeros_like(draw, dtype=torch.int64)
    for below in running[:-1]:
        choice = choice + (below <= threshold)
    return choice
