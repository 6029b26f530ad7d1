"""What is recorded of ``context-sr`` for the experimenter."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import put_where, take

DIARY = 256  # the episodes whose true and inferred context are kept for the picture
SCORES = ("context/true", "context/inferred", "context/correct", "context/maps")


class Diary(nn.Module):
    """The true context beside the inferred one, at each episode's end. Nothing here bears on what the agent does.

    A map stands for the true context of the first episode that it won. A new map is correct if there was none for it.
    """

    meaning: Int[Tensor, "agent map"]
    entries: Int[Tensor, "agent episode 2"]  # the last DIARY, in a ring
    sums: Float[Tensor, "agent 5"]  # of SCORES, and the episodes

    def __init__(self, agents: int, maps: int) -> None:
        super().__init__()
        self.register_buffer("meaning", torch.full((agents, maps), -1))
        self.register_buffer("entries", torch.full((agents, DIARY, 2), -1, dtype=torch.int16))
        self.register_buffer("sums", torch.zeros(agents, len(SCORES) + 1, dtype=torch.float64))

    def note(self, truth: Tensor, winner: Tensor, maps: Tensor, ended: Bool[Tensor, " agent"]) -> None:
        known = take(self.meaning, winner)
        correct = (known == truth) | ((known < 0) & (self.meaning != truth[:, None]).all(1))
        put_where(self.meaning, winner, truth, ended & (known < 0) & (winner < maps))
        put_where(self.entries, self.sums[:, -1].long() % DIARY, torch.stack([truth, winner], 1).short(), ended)
        self.sums.add_(torch.stack([truth, winner, correct, maps, torch.ones_like(maps)], 1) * ended[:, None])

    def history(self) -> Int[Tensor, "agent episode 2"]:
        """Return the entries, oldest first; -1 where there is none yet."""
        oldest = (self.sums[:, -1:].long() - DIARY).clamp(min=0)
        return take(self.entries, (oldest + torch.arange(DIARY, device=oldest.device)) % DIARY)
