"""The planner's public functions, which first check that their arrays are probabilities of the right shapes."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchsr.active_inference import planner
from torchsr.active_inference.planner import POMDP, FreeEnergy, Policies
from torchsr.core.errors import UserError

TOLERANCE = 1e-3  # of a sum of probabilities
AXES = {"A": "agent, symbol, state", "B": "agent, next, state, action", "C": "agent, symbol", "D": "agent, state"}


def _can_look(tensor: Tensor) -> bool:
    """Reading a value waits for the device, which compiled code and a CUDA graph cannot do."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def _check_shape(name: str, tensor: Tensor, axes: str, sizes: dict[str, int]) -> None:
    expected = [
        sizes.setdefault(axis, size)
        for axis, size in zip(axes.replace("next", "state").split(", "), tensor.shape, strict=False)
    ]
    if (
        tensor.dim() != axes.count(",") + 1
        or list(tensor.shape[1:]) != expected[1:]
        or len(tensor) not in (1, sizes["agent"])
    ):
        known = ", ".join(f"{size} {axis}s" for axis, size in sizes.items())
        raise UserError(f"{name} has shape {list(tensor.shape)}, but it must be [{axes}], with {known}.")


def _check_chances(name: str, tensor: Tensor, axes: str) -> None:
    if not _can_look(tensor):
        return
    if not tensor.min() >= 0:
        raise UserError(f"{name} holds {float(tensor.min()):g}, but it must hold probabilities.")
    errors = (tensor.sum(1) - 1).abs()
    if not errors.max() <= max(TOLERANCE, 4 * torch.finfo(errors.dtype).eps if errors.is_floating_point() else 0):
        agent, *rest = map(int, torch.unravel_index(errors.argmax(), errors.shape))
        swapped = tensor.dim() > 2 and bool((tensor.sum(2) - 1).abs().max() <= TOLERANCE)
        place, total = ", ".join(map(str, (agent, ":", *rest))), float(tensor.sum(1)[agent, *rest])
        advice = f" It sums to 1 along axis 2, so it seems to need {name}.transpose(1, 2)." * swapped
        raise UserError(
            f"{name}[{place}] sums to {total:g}, but {name} is [{axes}], and sums to 1 along axis 1.{advice}"
        )


def _check_preferences(name: str, tensor: Tensor) -> None:
    if _can_look(tensor) and not tensor.amax(1).isfinite().all():
        raise UserError(f"{name} must hold logarithms: no NaN or +∞, and for each agent at least one above −∞.")


def infer_states(
    model: POMDP, symbol: Int[Tensor, " agent"], prior: Float[Tensor, "agent state"]
) -> Float[Tensor, "agent state"]:
    """Return the belief after seeing ``symbol``, by Bayes' rule. An impossible symbol leaves the prior as it is.

    The prior may be any weights, since the belief is normalised.
    """
    sizes: dict[str, int] = {}
    _check_shape("A", model.A, AXES["A"], sizes)
    _check_shape("prior", torch.atleast_2d(prior), AXES["D"], sizes)
    _check_chances("A", model.A, AXES["A"])
    if _can_look(prior):
        if not (prior.min() >= 0 and prior.max().isfinite()):
            raise UserError("prior must hold probabilities, and not their logarithms or NaN.")
        if not 0 <= symbol.min() <= symbol.max() < sizes["symbol"]:
            raise UserError(f"symbol must be from 0 to {sizes['symbol'] - 1}, but it is {symbol.tolist()[:10]}.")
    return planner.infer_states(model, symbol, prior)


def expected_free_energy(
    model: POMDP,
    belief: Float[Tensor, "agent state"],
    policies: Policies,
    state_preferences: Float[Tensor, "agent state"] | None = None,
) -> FreeEnergy:
    """Return each policy's two terms, summed over its steps. ``state_preferences`` stand in for C, if given."""
    sizes: dict[str, int] = {}
    for name, tensor, axes in (("belief", belief, AXES["D"]), ("A", model.A, AXES["A"]), ("B", model.B, AXES["B"])):
        _check_shape(name, tensor, axes, sizes)
        _check_chances(name, tensor, axes)
    if state_preferences is None:
        _check_shape("C", model.C, AXES["C"], sizes)
        _check_preferences("C", model.C)
    else:
        _check_shape("state_preferences", state_preferences, AXES["D"], sizes)
        _check_preferences("state_preferences", state_preferences)
    return planner.expected_free_energy(model, belief, policies, state_preferences)
