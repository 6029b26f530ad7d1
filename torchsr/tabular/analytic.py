"""Closed forms, for worlds whose dynamics are known."""

import torch
from einops import einsum
from jaxtyping import Float
from torch import Tensor

from torchsr.core.errors import UserError


def successor_matrix(
    transitions: Float[Tensor, "*agent state action next"],
    policy: Float[Tensor, "*agent state action"],
    gamma: float | Float[Tensor, "*agent"],
) -> Float[Tensor, "*agent state future"]:
    """Return the successor representation of a policy, M = (I − γT)⁻¹ (Russek et al. 2017, eq. 12).

    ``transitions[s, a]`` is the distribution of the next state, and is all zero where nothing follows.
    ``policy[s]`` is the distribution of the action. Leading axes, such as the agent, broadcast.
    """
    discount = torch.as_tensor(gamma, dtype=transitions.dtype, device=transitions.device)
    if not bool(((discount >= 0) & (discount < 1)).all()):
        raise UserError(f"gamma = {gamma} is outside [0, 1).")
    if transitions.dim() < 3 or transitions.shape[-3:] != (*policy.shape[-2:], transitions.shape[-3]):
        raise UserError(
            "expected transitions [state, action, next state] and a policy [state, action], "
            f"but their shapes are {list(transitions.shape)} and {list(policy.shape)}."
        )
    one_step = einsum(transitions, policy.to(transitions), "... state action next, ... state action -> ... state next")
    identity = torch.eye(one_step.shape[-1], dtype=one_step.dtype, device=one_step.device)
    return torch.linalg.inv(identity - discount[..., None, None] * one_step)
