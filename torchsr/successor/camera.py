"""The event camera."""

import torch
from jaxtyping import Bool, UInt8
from torch import Tensor, nn

from torchsr.core.indexing import assign, select
from torchsr.core.population import Population


class EventCamera(nn.Module):
    """A pixel has an event if it has brightened by more than the frame's mean brightening.

    An episode's first frame is compared with a fixed image of noise, and so shows what does not move.
    """

    noise: UInt8[Tensor, "agent pixel"]
    previous: UInt8[Tensor, "agent pixel"]
    events: Bool[Tensor, "agent pixel"]

    def __init__(self, pixels: int, population: Population) -> None:
        super().__init__()
        self.register_buffer("noise", population.stream("camera").table(pixels).mul_(256).to(torch.uint8))
        self.register_buffer("previous", torch.zeros_like(self.noise))
        self.register_buffer("events", torch.zeros_like(self.noise, dtype=torch.bool))

    def forward(
        self, frame: UInt8[Tensor, "agent height width"], first: Bool[Tensor, " agent"], where: Bool[Tensor, " agent"]
    ) -> Bool[Tensor, "agent pixel"]:
        frame = frame.flatten(1)
        brighter = (frame.int() - select(first, self.noise, self.previous)).clamp(min=0)
        assign(self.events, brighter > brighter.sum(1, keepdim=True) // frame.shape[1], where)
        assign(self.previous, frame, where)
        return self.events
