"""The recognition network f_W (eq. 11), and how it learns from dreams (eq. 12)."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from torchsr.core.networks import Adam, Parameters, Weights, gradients_of, random_weights
from torchsr.core.population import Population
from torchsr.core.products import times
from torchsr.ddc.dreams import Dream
from torchsr.ddc.features import Codes, Features
from torchsr.ddc.regression import ridge
from torchsr.ddc.settings import DDCSettings

Inputs = Float[Tensor, "agent input sample"]

LIMIT = 10.0  # far beyond any sound belief. The filter feeds back on itself, and must not overflow
NO_COINCIDENCE = 1e-20
DELTA_RATE, ADAM_RATE = 5.0, 0.003


def coincidence(prior: Codes, sensed: Codes) -> Codes:
    """Return q, the diagonal of the two's outer product, which acts as prior × likelihood."""
    joint = prior.clamp(min=0).mul_(sensed)
    return joint.div_(joint.sum(1, keepdim=True).clamp(min=NO_COINCIDENCE))


def inputs_of(prior: Codes, sensed: Codes) -> Inputs:
    return torch.cat([sensed, prior, coincidence(prior, sensed)], 1)


class Recognition(nn.Module, ABC):
    """Maps the prediction Tμ and the observation's features to the next belief."""

    @abstractmethod
    def forward(self, inputs: Inputs, attached: bool = False) -> Codes:
        """Gradients reach the weights only if ``attached``. The agent's own steps need none."""

    @abstractmethod
    def descend(self, inputs: Inputs, target: Codes) -> Codes:
        """Take a gradient step on the mean squared error; return the output from before it."""

    def sleep(self, dreams: Iterable[Dream], features: Features, dynamics: Tensor) -> Float[Tensor, " agent"]:
        """Filter the dreams and learn at each of their steps. Return the mean of ‖ψ − μ‖²."""
        loss, samples = torch.zeros_like(features.width), 0
        for dream in dreams:
            prior = features.mean.expand(-1, -1, dream.chains)
            for target, seen in zip(*(part.split(dream.chains, 2) for part in dream[:2]), strict=True):
                belief = self.descend(inputs_of(prior, features.sense(seen)), target)
                prior = times(dynamics, belief)
                loss, samples = loss + (target - belief).square().sum((1, 2)), samples + dream.chains
        return loss / samples


class OnlineLinear(Recognition):
    """μ = W[f; p; q], learned by the delta rule. It begins as μ = q."""

    weights: Float[Tensor, "agent feature input"]
    rate: Float[Tensor, " agent"]

    def __init__(self, settings: DDCSettings, features: int, population: Population) -> None:
        super().__init__()
        weights = nn.functional.pad(torch.eye(features), (2 * features, 0))
        self.weights = nn.Parameter(weights.repeat(population.size, 1, 1))
        self.register_buffer("rate", DELTA_RATE * population.each(settings.recognition_rate))

    def forward(self, inputs: Inputs, attached: bool = False) -> Codes:
        return times(self.weights if attached else self.weights.detach(), inputs).clamp_(-LIMIT, LIMIT)

    def descend(self, inputs: Inputs, target: Codes) -> Codes:
        belief: Tensor = self(inputs)
        self.weights.detach().add_(times(target - belief, inputs.mT) * (self.rate / inputs.shape[2])[:, None, None])
        return belief


class BatchLinear(OnlineLinear):
    """The same network, fitted afresh in each sleep."""

    strength: Float[Tensor, " agent"]

    def __init__(self, settings: DDCSettings, features: int, population: Population) -> None:
        super().__init__(settings, features, population)
        self.stages = settings.refits
        self.register_buffer("strength", population.each(settings.recognition_ridge))

    def sleep(self, dreams: Iterable[Dream], features: Features, dynamics: Tensor) -> Float[Tensor, " agent"]:
        """Regress ψ on f alone, and then in stages on the inputs that the last stage's beliefs give.

        Each stage keeps its own sums over the blocks of dreams, so none is held longer than it takes to use it.
        """
        count, loss, samples = features.count, torch.zeros_like(self.rate), 0
        # The rows are the inputs f, p and q; the columns are ψ, f, p and q.
        sums = self.weights.new_zeros(self.stages, len(loss), 3 * count, 4 * count)
        for dream in dreams:
            table = dream.codes.new_empty(len(loss), 4 * count, dream.codes.shape[2])
            target, sensed, prior, joint = table.chunk(4, 1)
            target.copy_(dream.codes)
            sensed.copy_(features.sense(dream.observations))
            prior[..., : dream.chains] = features.mean
            sums[:, :, :count, : 2 * count] += times(sensed, table[:, : 2 * count].mT)
            cross, gram = sums[0, :, :count, : 2 * count].chunk(2, 2)
            belief = times(ridge(gram, cross.mT, self.strength), sensed)
            for stage in sums:
                prior[..., dream.chains :] = times(dynamics, belief)[..., : -dream.chains]
                joint.copy_(coincidence(prior, sensed))
                stage[:, count:] += times(table[:, 2 * count :], table.mT)
                stage[:, :count, 2 * count :] = stage[:, count:, count : 2 * count].mT
                self.weights.detach().copy_(ridge(stage[..., count:], stage[..., :count].mT, self.strength))
                belief = self(table[:, count:])
            loss, samples = loss + belief.sub_(target).square_().sum((1, 2)), samples + table.shape[2]
        return loss / samples


class MLP(Recognition):
    """μ = q + one hidden layer's output, trained by Adam. It too begins as μ = q."""

    def __init__(self, settings: DDCSettings, features: int, population: Population) -> None:
        super().__init__()
        units, agents = settings.hidden_units, population.size
        self.weights = Parameters({
            "hidden": random_weights(population, "recognition hidden", 3 * features, units).mT.contiguous(),
            "hidden_bias": torch.zeros(agents, units, 1),
            "output": torch.zeros(agents, features, units),
        })  # fmt: skip
        self.optimiser = Adam(self.weights.all(), ADAM_RATE * population.each(settings.recognition_rate), 0.9, 0.999, 0)

    @staticmethod
    def _apply_weights(weights: Weights, inputs: Inputs) -> Codes:
        joint = inputs.chunk(3, 1)[2]
        gain = joint.shape[1] ** 0.5  # codes sum to 1, and so are small
        hidden = (gain * times(weights["hidden"], inputs) + weights["hidden_bias"]).relu()
        return (joint + times(weights["output"], hidden) / gain).clamp(-LIMIT, LIMIT)

    def forward(self, inputs: Inputs, attached: bool = False) -> Codes:
        return self._apply_weights(self.weights.attached() if attached else self.weights.all(), inputs)

    def descend(self, inputs: Inputs, target: Codes) -> Codes:
        with torch.enable_grad():
            leaves = {name: weight.detach().requires_grad_() for name, weight in self.weights.all().items()}
            belief = self._apply_weights(leaves, inputs)
            gradients = gradients_of((belief - target).square().sum(1).mean(1).sum(), leaves)
        everyone = torch.ones_like(self.optimiser.updates, dtype=torch.bool)
        self.optimiser.step(self.weights.all(), gradients, everyone, slice(None))
        return belief.detach()


def recognition_for(settings: DDCSettings, features: int, population: Population) -> Recognition:
    linear = BatchLinear if settings.learning == "batch" else OnlineLinear
    return (MLP if settings.recognition == "mlp" else linear)(settings, features, population)
