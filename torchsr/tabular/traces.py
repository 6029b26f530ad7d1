"""Eligibility traces, by which a prediction error also teaches the episode's earlier moves."""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.indexing import assign, one_hot
from torchsr.core.population import Population
from torchsr.core.roles import Transition
from torchsr.core.settings import Settings, Share
from torchsr.core.sweep import values_of


class TraceSettings(Settings):
    trace_lambda: Share = 0.0
    """λ: eligibility traces fade by γλ at each step. At 0 only the last move learns."""


class Traces(nn.Module):
    """Replacing traces (Singh and Sutton 1996): a visit sets an item's trace to 1."""

    decay: Float[Tensor, " agent"]  # λ
    trace: Float[Tensor, "agent item"]  # e

    def __init__(self, settings: TraceSettings, items: int, population: Population) -> None:
        super().__init__()
        self.register_buffer("decay", population.each(settings.trace_lambda))
        self.register_buffer("trace", torch.zeros(population.size, items))

    def visit(
        self, item: Int[Tensor, " agent"], gamma: Float[Tensor, " agent"], step: Transition
    ) -> Float[Tensor, "agent item"]:
        """Return the traces of this move, which are 0 for an agent that is not learning. They end with the episode."""
        faded = self.trace * (gamma * self.decay)[:, None]
        traces = faded.maximum(one_hot(item, faded.shape[1])) * step.online[:, None]
        assign(self.trace, traces * ~(step.terminated | step.truncated)[:, None], step.moved)
        return traces


def traces_for(settings: TraceSettings, items: int, population: Population) -> Traces | None:
    """Return None if no agent of the run has any, so that they cost nothing."""
    return Traces(settings, items, population) if any(values_of(settings.trace_lambda)) else None
