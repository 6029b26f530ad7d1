"""An LSTM without biases."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from pydantic import Field
from torch import Tensor

from torchsr.core.networks import Weights, random_weights
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.settings import Share
from torchsr.recurrent.base import RecurrentMemory, RecurrentSettings, symexp


class LSTMSettings(RecurrentSettings):
    rate: Share = 6e-4
    """AdamW's learning rate."""
    embedding: int = Field(default=150, strict=True, ge=1, le=4096)
    """The width of the linear layer before the cell."""


def lstm_cell(gates: Float[Tensor, "*any gate"], cell: Float[Tensor, "*any unit"]) -> tuple[Tensor, Tensor]:
    """Return the new cell state and the output, with the gates in the order of ``nn.LSTMCell``."""
    let_in, keep, new, let_out = gates.chunk(4, -1)
    cell = torch.addcmul(keep.sigmoid() * cell, let_in.sigmoid(), new.tanh())
    return cell, let_out.sigmoid() * cell.tanh()


class _Unrolled(torch.autograd.Function):
    """The recurrence over a window. Autograd would form the whole matrix's gradient at every turn, and this once."""

    @staticmethod
    def forward(
        context: Any, drive: Tensor, recurrent: Tensor, afresh: Tensor, origin: Tensor, start: Tensor
    ) -> Tensor:
        state, recurrent = origin[:, None], recurrent.detach()
        befores, gates, afters = [], [], []
        for turn in range(drive.shape[1]):
            befores.append(torch.where(afresh[:, turn, None, None], start[:, None], state))
            cell, output = befores[-1].chunk(2, 2)
            gates.append(drive[:, turn, None] + product(output, recurrent))
            cell, output = lstm_cell(gates[-1], cell)
            state = torch.cat([cell, output.abs().expm1_().copysign_(output)], 2)  # symexp, in fewer launches
            afters.append(state)
        before, after = torch.cat(befores, 1), torch.cat(afters, 1)
        context.save_for_backward(recurrent, afresh, before, torch.cat(gates, 1), after)
        return after.chunk(2, 2)[1]

    @staticmethod
    def backward(context: Any, from_loss: Tensor) -> tuple[Tensor | None, ...]:
        recurrent, afresh, before, gates, after = context.saved_tensors
        (old_cell, old_output), (cell, output) = before.chunk(2, 2), after.chunk(2, 2)
        let_in, keep, _, let_out = gates.sigmoid().chunk(4, 2)
        new, shown, bend, linked = gates.chunk(4, 2)[2].tanh(), cell.tanh(), 1 + output.abs(), ~afresh[..., None]
        # How the cell state, and for the last the output, changes with each gate.
        slopes = [new * let_in * (1 - let_in), old_cell * keep * (1 - keep), let_in * (1 - new**2)]
        by_gates = torch.stack([*slopes, bend * shown * let_out * (1 - let_out)], 2)
        through, carried = bend * let_out * (1 - shown**2), keep * linked
        to_cell = to_output = torch.zeros_like(cell[:, 0])
        for turn in reversed(range(gates.shape[1])):
            to_output = to_output + from_loss[:, turn]
            to_cell = torch.addcmul(to_cell, to_output, through[:, turn])
            own = by_gates[:, turn].mul_(torch.stack([to_cell, to_cell, to_cell, to_output], 1))
            to_output = product(own.flatten(1)[:, None], recurrent.detach().mT)[:, 0] * linked[:, turn]
            to_cell = to_cell * carried[:, turn]
        return by_gates.flatten(2), old_output.mT @ by_gates.flatten(2), None, None, None


class LSTM(RecurrentMemory):
    """A long short-term memory network, trained to predict the next observation.

    It is a linear layer and then the cell, with symexp on its output. The state is the cell state and that output.
    """

    Settings = LSTMSettings
    kernel = "torchsr.recurrent.kernels.lstm"
    batch_kernel = "torchsr.recurrent.kernels.lstm_window"

    def new_weights(self, settings: Any, population: Population) -> dict[str, Tensor]:
        units, width = self.features, settings.embedding
        return {
            "embed": random_weights(population, "embed", self.inputs, width),
            "input": random_weights(population, "input", width, 4 * units).mul_((width / units) ** 0.5),
            "recurrent": random_weights(population, "recurrent", units, 4 * units),
        }

    def new_start(self, population: Population) -> Float[Tensor, "agent state"]:
        return population.stream("first state").table(2 * self.features).mul_(2).sub_(1)

    def turn(
        self, inputs: Float[Tensor, "agent branch input"], state: Float[Tensor, "agent branch state"], needed: Tensor
    ) -> Float[Tensor, "agent branch state"]:
        weights, (cell, output) = self.weights.all(), state.chunk(2, 2)
        drive = product(product(inputs * needed, weights["embed"]), weights["input"])
        cell, output = lstm_cell(drive + product(output * needed, weights["recurrent"]), cell)
        return torch.cat([cell, symexp(output)], 2)

    def replay(
        self,
        weights: Weights,
        inputs: Float[Tensor, "agent turn input"],
        afresh: Bool[Tensor, "agent turn"],
        origin: Float[Tensor, "agent state"],
        start: Float[Tensor, "agent state"],
    ) -> Float[Tensor, "agent step feature"]:
        drive = inputs[:, :-1] @ weights["embed"] @ weights["input"]
        outputs: Tensor = _Unrolled.apply(drive, weights["recurrent"], afresh[:, :-1], origin, start)
        return outputs[:, ::2]
