"""From a belief to its successor features."""

from typing import Literal

import torch
from jaxtyping import Bool, Float
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import silu

from torchsr.core.networks import Adam, Tape, Tensors, Weights, random_weights
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.roles import Periodic
from torchsr.core.settings import Settings, Share
from torchsr.core.spaces import Spaces

HeadName = Literal["linear", "per-variable", "mlp", "authors-mlp"]
WEIGHT_DECAY = 0.2  # of the authors' MLP


class HeadSettings(Settings):
    head: HeadName = "linear"
    """What maps a belief to successor features. `per-variable` is linear, and `authors-mlp` is a weakened MLP."""
    linear_rate: Share = 1.0
    """The linear head's learning rate."""
    mlp_units: int = Field(default=256, strict=True, ge=1, le=8192)
    """The MLP head's hidden units."""
    mlp_rate: Share = 1e-3
    """Its learning rate, for RMSprop."""
    mlp_batch: int = Field(default=32, strict=True, ge=1, le=10_000)
    """The steps between its updates."""
    mlp_tracking: Share = 1.0
    """The share of the way that its target network, which the agent uses, follows each update."""

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        unused = (
            ["linear_rate"] if self.head.endswith("mlp") else ["mlp_units", "mlp_rate", "mlp_batch", "mlp_tracking"]
        )
        return super().without_effect(spaces) | dict.fromkeys(unused, f"model.head = '{self.head}'")


class LinearHead(nn.Module):
    """Eqs. 16 and 18, with one matrix for all variables: SF(m) = mW / groups."""

    kernel = "torchsr.successor.kernels.linear"

    weights: Float[Tensor, "agent feature symbol"]
    rate: Float[Tensor, " agent"]

    def __init__(
        self, settings: HeadSettings, features: int, groups: int, symbols: int, population: Population
    ) -> None:
        super().__init__()
        self.groups, self.matrices = groups, 1
        self.register_buffer("weights", torch.zeros(population.size, features, symbols))
        self.register_buffer("rate", population.each(settings.linear_rate))

    def forward(self, belief: Float[Tensor, "agent branch feature"]) -> Float[Tensor, "agent branch symbol"]:
        return product(belief, self.weights) / self.groups

    def learn(
        self,
        belief: Float[Tensor, "agent feature"],
        target: Float[Tensor, "agent symbol"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        belief = belief[:, None] * where[:, None, None]
        error = self.rate[:, None, None] * (target[:, None] - self(belief))
        self.weights.addcmul_(belief.mT, error).clamp_(min=0)


class PerVariableHead(LinearHead):
    """Eqs. 16 and 18 as the paper writes them: SFᵏ(m) = mᵏMᵏ. The matrices Mᵏ lie along the diagonal of W."""

    def __init__(
        self, settings: HeadSettings, features: int, groups: int, symbols: int, population: Population
    ) -> None:
        super().__init__(settings, features, 1, symbols, population)
        self.matrices = groups

    def learn(
        self,
        belief: Float[Tensor, "agent feature"],
        target: Float[Tensor, "agent symbol"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        error = (self.rate * where)[:, None] * (target - self(belief[:, None])[:, 0])
        own, errors = (part.unflatten(1, (self.matrices, -1)) for part in (belief, error))
        across = errors[:, None, None] * torch.eye(self.matrices, device=own.device)[:, None, :, None]
        self.weights.add_((own[..., None, None] * across).view_as(self.weights)).clamp_(min=0)


class MLPHead(Periodic):
    """One hidden layer of SiLU units, trained in batches on the squared TD error."""

    kernel = "torchsr.successor.kernels.mlp"
    batch_kernel = "torchsr.successor.kernels.mlp_batch"

    tracking: Float[Tensor, " agent"]

    def __init__(
        self, settings: HeadSettings, features: int, groups: int, symbols: int, population: Population
    ) -> None:
        super().__init__()
        agents, units, self.period = population.size, settings.mlp_units, settings.mlp_batch
        weights = {
            "hidden": random_weights(population, "head", features, units),
            "hidden_bias": torch.zeros(agents, 1, units),
            "output": torch.zeros(
                agents, units, symbols
            ),  # so that, like the linear head, it begins by expecting nothing
            "output_bias": torch.zeros(agents, 1, symbols),
        }
        self.weights, self.target = (
            Tensors(weights),
            Tensors({name: weight.clone() for name, weight in weights.items()}),
        )
        self.optimiser = Adam(weights, population.each(settings.mlp_rate), 0.0, 0.99, 0.0)
        self.register_buffer("tracking", population.each(settings.mlp_tracking))
        # A step that ends an episode brings two examples.
        self.tape = Tape(agents, 2 * self.period, belief=torch.zeros(features), target=torch.zeros(symbols))

    def forward(self, belief: Float[Tensor, "agent branch feature"]) -> Float[Tensor, "agent branch symbol"]:
        return _network(self.target.all(), belief).clamp(min=0)

    def learn(
        self,
        belief: Float[Tensor, "agent feature"],
        target: Float[Tensor, "agent symbol"],
        where: Bool[Tensor, " agent"],
    ) -> None:
        self.tape.write(where, belief=belief, target=target)
        self.tape.warn_if_unread(where)

    def _loss(self, weights: Weights, agents: slice) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        rows, written = self.tape.read(agents)
        errors = (_network(weights, rows["belief"]) - rows["target"]).square().sum(2) * written
        return errors.sum(1) / written.sum(1).clamp(min=1), written.any(1)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        weights = self.weights.all()
        for agents, taught in self.optimiser.descend(weights, self._loss, alive):
            for name, target in self.target.all().items():
                target[agents].lerp_(weights[name][agents], (self.tracking[agents] * taught)[:, None, None])
        self.tape.empty(alive)


class AuthorsMLPHead(MLPHead):
    """The head that the authors' code gives the LSTM and RWKV, which keeps value from spreading.

    Its targets are divided by the number of hidden variables, its weights decay, and its output begins at random.
    """

    def __init__(
        self, settings: HeadSettings, features: int, groups: int, symbols: int, population: Population
    ) -> None:
        super().__init__(settings, features, groups, symbols, population)
        self.groups, output = groups, random_weights(population, "head output", settings.mlp_units, symbols)
        for network in (self.weights, self.target):
            network.all()["output"].copy_(output)

    def _loss(self, weights: Weights, agents: slice) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        rows, written = self.tape.read(agents)
        errors = (_network(weights, rows["belief"]) - rows["target"] / self.groups).square().mean(2) * written
        sizes = sum(weight.square().sum((1, 2)) for weight in weights.values())
        return errors.sum(1) / written.sum(1).clamp(min=1) + WEIGHT_DECAY / 2 * sizes, written.any(1)


HEADS: dict[str, type[LinearHead | MLPHead]] = {
    "linear": LinearHead,
    "per-variable": PerVariableHead,
    "mlp": MLPHead,
    "authors-mlp": AuthorsMLPHead,
}


def _network(weights: Weights, belief: Tensor) -> Tensor:
    hidden = silu(product(belief, weights["hidden"]) + weights["hidden_bias"])
    return product(hidden, weights["output"]) + weights["output_bias"]
