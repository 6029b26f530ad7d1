"""Weights that each agent trains by gradient descent, and the tape of what they are trained on."""

import warnings
from collections.abc import Callable, Iterator, Mapping

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor, nn

from torchsr.core.indexing import put_where
from torchsr.core.population import Population
from torchsr.core.products import eager_on_cpu

Weights = Mapping[str, Tensor]
Loss = Callable[[Weights, slice], tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]]
"""From some agents' weights to their losses, and which of them have anything to learn from."""

CPU_BATCH_BYTES = 24 << 20


def random_weights(population: Population, name: str, inputs: int, outputs: int) -> Float[Tensor, "agent in out"]:
    """Return a matrix per agent, uniform within ±1/√inputs as in ``nn.Linear``."""
    return population.stream(name).table(inputs, outputs).sub_(0.5).mul_(2 / inputs**0.5)


class Tensors(nn.Module):
    """Buffers by name."""

    def __init__(self, tensors: Weights) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def all(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._buffers}


class Parameters(nn.Module):
    """Weights by name, which any optimiser can train."""

    def __init__(self, tensors: Weights) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_parameter(name, nn.Parameter(tensor))

    def all(self) -> dict[str, Tensor]:
        """Return them apart from autograd, as an agent's own steps use them."""
        return {name: getattr(self, name).detach() for name in self._parameters}

    def attached(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._parameters}


class Adam(nn.Module):
    """AdamW with a rate per agent, which torch's own lacks. With β₁ = 0 it is RMSprop, corrected for its start."""

    rate: Float[Tensor, " agent"]
    updates: Int[Tensor, " agent"]

    def __init__(
        self, weights: Weights, rate: Float[Tensor, " agent"], beta1: float, beta2: float, decay: float
    ) -> None:
        super().__init__()
        self.beta1, self.beta2, self.decay = beta1, beta2, decay
        self.register_buffer("rate", rate)
        self.register_buffer("updates", torch.zeros(len(rate), dtype=torch.int64))
        self.means = Tensors({name: torch.zeros_like(weight) for name, weight in weights.items() if beta1})
        self.squares = Tensors({name: torch.zeros_like(weight) for name, weight in weights.items()})

    def step(self, weights: Weights, gradients: Weights, where: Bool[Tensor, " agent"], agents: slice) -> None:
        """Update the weights of some agents, which are all that the arguments hold. This uses up the gradients."""
        updates = self.updates[agents].add_(where).clamp(min=1).double()
        rate, share = self.rate[agents] * where, where.to(self.rate)
        stride = (-rate / (1 - self.beta1**updates)).float()
        unbias = (1 - self.beta2**updates).sqrt().float()
        for name, gradient in gradients.items():
            each = (-1, *[1] * (gradient.dim() - 1))
            if self.beta1:
                mean = self.means.all()[name][agents].lerp_(gradient, share.view(each) * (1 - self.beta1))
            else:
                mean = gradient.clone()
            squares = self.squares.all()[name][agents].lerp_(gradient.square_(), share.view(each) * (1 - self.beta2))
            size = torch.sqrt(squares, out=gradient).add_(1e-8 * unbias.view(each))
            change = torch.div(mean, size, out=size)
            if self.decay:
                weights[name].mul_(1 - self.decay * rate.view(each))
            weights[name].addcmul_(change, (stride * unbias).view(each))

    def descend(self, weights: Weights, loss: Loss, alive: Bool[Tensor, " agent"]) -> Iterator[tuple[slice, Tensor]]:
        """Take a step down a loss, group by group. Yield each group when it is done, and who in it has learned."""
        for agents in batches(weights):
            group = {name: weight[agents] for name, weight in weights.items()}
            with torch.enable_grad():
                leaves = {name: weight.detach().requires_grad_() for name, weight in group.items()}
                losses, has_data = loss(leaves, agents)
                gradients = gradients_of(losses.sum(), leaves)
            self.step(group, gradients, taught := alive[agents] & has_data, agents)
            yield agents, taught


class Tape(Tensors):
    """The rows that each agent has written since it was last emptied. Once it is full, the last is overwritten."""

    length: Int[Tensor, " agent"]

    def __init__(self, agents: int, rows: int, **examples: Shaped[Tensor, "..."]) -> None:
        super().__init__({name: row.new_zeros(agents, rows, *row.shape) for name, row in examples.items()})
        self.rows, self.overflowed = rows, False
        self.register_buffer("length", torch.zeros(agents, dtype=torch.int64))

    def write(self, where: Bool[Tensor, " agent"], **values: Shaped[Tensor, "agent ..."]) -> None:
        row = self.length.clamp(max=self.rows - 1)
        if eager_on_cpu(where) and int(self.length.max()) == self.rows:
            self.overflowed = bool((where & (self.length == self.rows)).any())
        for name, value in values.items():
            put_where(getattr(self, name), row, value, where)
        self.length.copy_(torch.where(where, row + 1, self.length))

    def read(self, agents: slice = slice(None)) -> tuple[dict[str, Tensor], Bool[Tensor, "agent row"]]:
        """Return the rows up to the longest tape's last, and which are written. This waits for the device."""
        length = self.length[agents]
        longest = max(int(length.max()), 1)
        rows = {name: table[agents, :longest] for name, table in self.all().items() if name != "length"}
        return rows, torch.arange(longest, device=length.device) < length[:, None]

    def empty(self, where: Bool[Tensor, " agent"]) -> None:
        self.length.masked_fill_(where, 0)
        self.overflowed = False

    def warn_if_unread(self, learning: Bool[Tensor, " agent"]) -> None:
        """A tape overflows only if whoever steps the agent leaves out its periodic work."""
        if eager_on_cpu(learning) and self.overflowed and learning.any():
            warnings.warn(
                "This model learns in batches, and is not learning now, since nothing runs them. "
                "Step an agent with torchsr.step or torchsr.rollout, and train a memory with its fit.",
                stacklevel=1,
            )


class Experience(Tape):
    """A memory's observations over a period, each with the action that led to it and whether to learn from it."""

    counted: Bool[Tensor, "agent row"]

    def __init__(self, agents: int, period: int, variables: int) -> None:
        action, rows = torch.zeros((), dtype=torch.int64), 2 * period  # a step can bring an episode's start too
        super().__init__(agents, rows, symbols=action.new_zeros(variables), action=action, counted=action.bool())

    def add(
        self, symbols: Int[Tensor, "agent variable"], action: Int[Tensor, " agent"], where: Bool[Tensor, " agent"]
    ) -> None:
        """The action is -1 at an episode's start."""
        self.write(where, symbols=symbols, action=action, counted=torch.zeros_like(where))

    def count_last(self, where: Bool[Tensor, " agent"]) -> None:
        put_where(self.counted, (self.length - 1).clamp(min=0), where, where)
        self.warn_if_unread(where)


def batches(weights: Weights) -> list[slice]:
    """Cut the population into the groups that train together. A CPU wants their weights to stay in its cache."""
    agents = len(first := next(iter(weights.values())))
    each = sum(weight.nbytes for weight in weights.values()) // agents
    size = max(CPU_BATCH_BYTES // each, 1) if first.device.type == "cpu" else agents
    return [slice(start, start + size) for start in range(0, agents, size)]


def gradients_of(loss: Tensor, weights: Weights) -> dict[str, Tensor]:
    return dict(zip(weights, torch.autograd.grad(loss, list(weights.values())), strict=True))
