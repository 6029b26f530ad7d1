"""Four routes to the distributional successor features (section 5.2)."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.products import times
from torchsr.ddc.features import Codes
from torchsr.ddc.groups import in_groups
from torchsr.ddc.memory import DDC, Chains
from torchsr.ddc.settings import BURN_IN

Matrix = Float[Tensor, "agent feature feature"]
Gamma = float | Float[Tensor, " agent"]

BATCH = 100  # chains whose TD updates are summed
DREAM_STEPS = 100


def _discount(gamma: Gamma, like: Tensor) -> Float[Tensor, "#agent 1 1"]:
    discount = torch.as_tensor(gamma).to(like).view(-1, 1, 1)
    if len(discount) not in (1, len(like)) or not ((discount >= 0) & (discount < 1)).all():
        raise UserError(f"gamma = {gamma}: give a number from 0 up to, but not, 1, or one for each agent.")
    return discount


def by_closed_form(dynamics: Matrix, gamma: Gamma) -> Matrix:
    """Return U = (I − γT)⁻¹ (eq. 17). The successor features of a belief are Uμ (eq. 19)."""
    identity = torch.eye(dynamics.shape[1], dtype=torch.float64, device=dynamics.device)
    inverse: Tensor = torch.linalg.inv_ex(identity - _discount(gamma, dynamics.double()) * dynamics).inverse
    return inverse.to(dynamics.dtype)


def by_dynamics(
    dynamics: Matrix, gamma: Gamma, beliefs: Float[Tensor, "agent *any feature"], steps: int = 1000, dt: float = 1.0
) -> Float[Tensor, "agent *any feature"]:
    """Return the state of τẋ = −x + γTx + μ (eq. 20) after Euler steps of ``dt`` τ from rest.

    What is left of the way to Uμ shrinks by 1 − dt (1 − γ) a step.
    """
    drive = beliefs.reshape(len(beliefs), -1, beliefs.shape[-1]).mT.contiguous()
    recurrent, state = _discount(gamma, dynamics) * dynamics, torch.zeros_like(drive)
    for _ in range(steps):
        state.lerp_(times(recurrent, state).add_(drive), dt)
    return state.mT.reshape(beliefs.shape)


def _td(chains: Iterable[Iterable[Codes]], blocks: int, discount: Tensor, rate: float, identity: Matrix) -> Matrix:
    """Learn U from the identity by eqs. 7, 22 and 23. Return its mean over the later half of the blocks."""
    successors, mean, averaged = identity.clone(), torch.zeros_like(identity), 0
    for number, steps in enumerate(chains):
        for before, after in itertools.pairwise(steps):
            error = before + times(successors, discount * after - before)
            successors.add_(times(error, before.mT), alpha=rate)
            if number >= blocks // 2:
                averaged += 1
                mean.lerp_(successors, 1 / averaged)
    return mean


def _each_group(
    memory: DDC, gamma: Gamma, rate: float, blocks: int, chains: Callable[[DDC, Tensor], Iterable[Iterable[Codes]]]
) -> Matrix:
    discount = _discount(gamma, memory.dynamics).expand(len(memory.dynamics), 1, 1)
    found = torch.eye(memory.features, device=discount.device).repeat(len(discount), 1, 1)

    def learn(group: DDC, members: Tensor) -> None:
        found[members] = _td(chains(group, members), blocks, discount[members], rate, found[members])

    in_groups(memory, torch.ones_like(memory.learn_noise), learn)
    if not found.isfinite().all():
        raise UserError(f"TD diverged at rate = {rate}. Use a lower one.")
    return found


def by_sleep_td(memory: DDC, gamma: Gamma, samples: int = 1_000_000, rate: float = 0.2) -> Matrix:
    """Return U as TD learns it from ψ of dreamt states (eq. 7)."""
    blocks = max(samples // (BATCH * DREAM_STEPS), 1)

    def chains(group: DDC, _members: Tensor) -> Iterator[Iterable[Codes]]:
        dreamer = group.dreamer()
        for number in range(blocks):  # a sleep's own dreams have the positive numbers
            yield dreamer.dream(torch.full_like(group.dreams, -1 - number), BATCH, DREAM_STEPS).codes.split(BATCH, 2)

    return _each_group(memory, gamma, rate, blocks, chains)


def by_wake_td(memory: DDC, gamma: Gamma, observations: Chains, passes: int = 10, rate: float = 0.2) -> Matrix:
    """Return U as TD learns it from the beliefs along real walks (eqs. 22 and 23)."""
    walks = memory.checked(observations, BURN_IN + 2).split(BATCH, 1) * max(passes, 1)

    def chains(group: DDC, members: Tensor) -> Iterator[Iterable[Codes]]:
        for block in walks:
            yield (belief for _, belief in itertools.islice(group.filter_steps(block[members]), BURN_IN, None))

    return _each_group(memory, gamma, rate, len(walks), chains)
