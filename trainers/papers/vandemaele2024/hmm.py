"""The supplement's baseline: a hidden Markov model without clones, in which any state may emit any view."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

FLOOR = 1e-14  # on every chance, as in the authors' code


class HMM(NamedTuple):
    transitions: Float[Tensor, "action state next"]
    emissions: Float[Tensor, "view state"]


class Estimate(NamedTuple):
    model: HMM
    counts: Float[Tensor, "action state next"]
    """The expected moves, from which ``model`` was made."""
    bits: float
    """Per step, under the model before."""


def _normalised(counts: Tensor, dim: int) -> Tensor:
    return counts / counts.sum(dim, keepdim=True).clamp(min=FLOOR) + FLOOR


def random_hmm(views: int, actions: int, states: int, noise: torch.Generator) -> HMM:
    transitions = 1 + torch.rand(actions, states, states, generator=noise)
    emissions = 1 + torch.rand(views, states, generator=noise)
    return HMM(_normalised(transitions, 2), _normalised(emissions, 0))


def baum_welch_step(model: HMM, views: Int[Tensor, "step piece"], actions: Int[Tensor, "step piece"]) -> Estimate:
    """Do one iteration of EM. Each piece of the walk begins in any state alike."""
    takers = [[(own == action).nonzero()[:, 0] for action in range(len(model.transitions))] for own in actions[:-1]]
    messages = torch.empty(*views.shape, model.emissions.shape[1])
    scales, prior = torch.empty(*views.shape, 1), torch.full_like(messages[0], 1 / messages.shape[2])
    for step, message in enumerate(messages):
        torch.mul(prior, model.emissions[views[step]], out=message)
        message.div_(torch.sum(message, 1, keepdim=True, out=scales[step])).add_(FLOOR)
        for pieces, matrix in zip(takers[step] if step < len(takers) else (), model.transitions, strict=False):
            prior[pieces] = message[pieces] @ matrix

    moves, emitted = torch.zeros_like(model.transitions), torch.zeros_like(model.emissions)
    backward = torch.ones_like(prior)
    for step in reversed(range(len(views))):
        emitted.index_add_(0, views[step], messages[step] * backward)
        onward = backward * model.emissions[views[step]] / scales[step] + FLOOR
        for action, pieces in enumerate(takers[step - 1] if step else ()):
            own = onward[pieces]
            moves[action].addmm_(messages[step - 1][pieces].T, own)
            backward[pieces] = own @ model.transitions[action].T
    counts = moves * model.transitions
    return Estimate(HMM(_normalised(counts, 2), _normalised(emitted, 0)), counts, -float(scales.log2().mean()))
