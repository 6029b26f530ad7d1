"""The linear decoder, which shows what a distribution over symbols looks like. No agent depends on it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

RATE, SLOWING = 0.1, 0.08


class Decoder(nn.Module):
    """From the chances of each variable's symbols to events, by gradient descent on the squared error."""

    weights: Float[Tensor, "agent feature pixel"]
    updates: Float[Tensor, " agent"]

    def __init__(self, agents: int, features: int, pixels: int) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(agents, features, pixels))
        self.register_buffer("updates", torch.zeros(agents))

    def forward(self, features: Float[Tensor, "agent row feature"]) -> Float[Tensor, "agent row pixel"]:
        return features @ self.weights

    def learn(self, features: Float[Tensor, "agent feature"], events: Bool[Tensor, "agent pixel"]) -> None:
        rate = RATE / self.updates.add_(1) ** SLOWING
        error = events[:, None].float() - self(features[:, None])
        self.weights.baddbmm_((features * rate[:, None])[..., None], error)
