"""Numbering observations in the order in which each agent first meets them."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor, nn

from torchsr.core.indexing import put_where, stored, take

SLOTS_PER_NUMBER, PROBES = 4, 24  # at that load, fewer than one search in a million is longer
HASH_FROM = 32  # the bit


class Numbers(nn.Module):
    """A hash table for each agent. When its numbers are used up, a new observation has to share one."""

    known: Int[Tensor, "agent number"]  # the fingerprint behind each number
    slots: Int[Tensor, "agent slot"]  # a number, or -1
    given: Int[Tensor, " agent"]
    overflow: Int[Tensor, " agent"]  # the observations that got no number of their own

    def __init__(self, agents: int, numbers: int) -> None:
        super().__init__()
        self.mask = (1 << (SLOTS_PER_NUMBER * numbers - 1).bit_length()) - 1
        self.register_buffer("known", torch.zeros(agents, numbers, dtype=torch.int64))
        self.register_buffer("slots", torch.full((agents, self.mask + 1), -1, dtype=torch.int32))
        for name in ("given", "overflow"):
            self.register_buffer(name, torch.zeros(agents, dtype=torch.int64))

    def forward(self, fingerprint: Int[Tensor, " agent"], where: Bool[Tensor, " agent"]) -> Int[Tensor, " agent"]:
        """Return each observation's number, and for the chosen agents remember a new one."""
        home, numbers = fingerprint >> HASH_FROM, self.known.shape[1]
        probed = (home[:, None] + torch.arange(PROBES, device=home.device)) & self.mask
        met = take(self.slots, probed).long()
        stops, first = ((met < 0) | (take(self.known, met.clamp(min=0)) == fingerprint[:, None])).max(1)
        found = stored(take(met, first))
        new = stored(stops & (found < 0) & (self.given < numbers))
        own = new | (stops & (found >= 0))
        number = stored(torch.where(own, torch.where(new, self.given, found), home % numbers))
        put_where(self.slots, take(probed, first), number.int(), new & where)
        put_where(self.known, number, fingerprint, new & where)
        self.given.add_(new & where)
        self.overflow.add_(~own & where)
        return number
