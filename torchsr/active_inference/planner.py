"""A batched discrete planner. The arrays follow pymdp's conventions, after the agent's axis."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from einops import einsum, rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.errors import UserError
from torchsr.core.indexing import take

TINY = 1e-30
MAX_POLICIES = 4096
LOG_ZERO = -1e4  # nats; it stands for a preference of log 0, which times a chance of 0 would be NaN


class POMDP(NamedTuple):
    """Each agent's generative model."""

    A: Float[Tensor, "agent symbol state"]
    """P(symbol | state)."""
    B: Float[Tensor, "agent next state action"]
    """P(next | state, action)."""
    C: Float[Tensor, "agent symbol"]
    """Preferences, as logarithms up to a constant."""
    D: Float[Tensor, "agent state"]
    """P(first state)."""


class FreeEnergy(NamedTuple):
    """The two terms of −G, the negative expected free energy (eq. 6), in nats."""

    utility: Float[Tensor, "agent policy"]
    """The expected log preference."""
    information: Float[Tensor, "agent policy"]
    """The expected gain of information about the state."""


class Policies(nn.Module):
    """All sequences of ``depth`` actions in which no pair of ``never`` comes in a row.

    They are held as a tree, so that a shared beginning is predicted once.
    """

    sequences: Int[Tensor, "policy step"]
    passes: Bool[Tensor, "node policy"]  # the nodes of all levels, from the top
    branches: Int[Tensor, " node"]  # its parent's place in the level above × actions + its action

    def __init__(self, actions: int, depth: int = 1, never: Sequence[Sequence[int]] = ()) -> None:
        super().__init__()
        if actions < 1 or depth < 1:
            raise UserError(f"actions = {actions} and depth = {depth} must make 1 to {MAX_POLICIES:,} policies.")
        allowed, levels = _allowed(actions, never), [torch.arange(actions, device="cpu")]
        for _ in range(depth - 1):
            if not 0 < len(levels[-1]) <= MAX_POLICIES:
                break
            levels.append(allowed[levels[-1] % actions].flatten().nonzero()[:, 0])
        if not 0 < len(levels[-1]) <= MAX_POLICIES:
            banned = f", less the pairs of never = {never}," * bool(len(never))
            raise UserError(
                f"actions = {actions} and depth = {depth}{banned} must make 1 to {MAX_POLICIES:,} policies."
            )
        self.actions, self.sizes = actions, [len(level) for level in levels]
        node, steps, passes = torch.arange(self.sizes[-1], device="cpu"), list[Tensor](), list[Tensor]()
        for level in reversed(levels):
            steps.insert(0, level[node] % actions)
            passes.insert(0, torch.arange(len(level), device="cpu")[:, None] == node)
            node = level[node] // actions
        tables = {"sequences": torch.stack(steps, 1), "passes": torch.cat(passes), "branches": torch.cat(levels)}
        for name, table in tables.items():
            self.register_buffer(name, table.to(torch.get_default_device()), persistent=False)


def _allowed(actions: int, never: Sequence[Sequence[int]]) -> Bool[Tensor, "action next"]:
    allowed = torch.ones(actions, actions, dtype=torch.bool, device="cpu")
    for pair in never:
        numbers = pair.tolist() if hasattr(pair, "tolist") else pair
        if not isinstance(numbers, Sequence) or len(numbers) != 2:
            raise UserError(f"never must hold pairs of actions, but it has {numbers!r}.")
        if all(number in range(actions) for number in numbers):
            allowed[int(numbers[0]), int(numbers[1])] = False
        else:
            warnings.warn(f"{numbers!r} in never has no effect: the actions are 0 to {actions - 1}.", stacklevel=3)
    return allowed


def normalised(
    weights: Float[Tensor, "agent state"], otherwise: Float[Tensor, "agent state"]
) -> Float[Tensor, "agent state"]:
    total = weights.sum(1, keepdim=True)
    return torch.where(total > 0, weights / total, otherwise)


def entropy(chances: Tensor, dim: int) -> Tensor:
    return -chances.clamp(min=TINY).log_().mul_(chances).sum(dim)


def infer_states(
    model: POMDP, symbol: Int[Tensor, " agent"], prior: Float[Tensor, "agent state"]
) -> Float[Tensor, "agent state"]:
    """Return the belief after seeing ``symbol``, by Bayes' rule. An impossible symbol leaves the prior as it is."""
    return normalised(take(model.A, symbol) * prior, prior)


def predict(model: POMDP, beliefs: Float[Tensor, "agent some state"]) -> Float[Tensor, "agent some_action next"]:
    """Return what follows each belief under each action."""
    following = torch.bmm(beliefs, rearrange(model.B, "agent next state action -> agent state (action next)"))
    return following.view(len(beliefs), -1, beliefs.shape[2])


def _log_preferences(preferences: Float[Tensor, "agent outcome"]) -> Float[Tensor, "agent outcome"]:
    return preferences.log_softmax(1).nan_to_num(neginf=LOG_ZERO)


def _readout(model: POMDP, state_preferences: Tensor | None) -> Float[Tensor, "agent state reading"]:
    """Return all that is linear in a belief: each symbol's chance, the expected log preference, and the ambiguity."""
    if state_preferences is None:
        utility = einsum(_log_preferences(model.C), model.A, "agent symbol, agent symbol state -> agent state")
    else:
        utility = _log_preferences(state_preferences)
    return torch.cat([model.A, utility[:, None], entropy(model.A, 1)[:, None]], 1).mT


def _terms(readings: Float[Tensor, "agent some reading"]) -> FreeEnergy:
    return FreeEnergy(readings[..., -2], entropy(readings[..., :-2], 2) - readings[..., -1])


def score(model: POMDP, beliefs: Float[Tensor, "agent some state"]) -> FreeEnergy:
    """Return the two terms for one step to each belief (eq. 11)."""
    return _terms(torch.bmm(beliefs, _readout(model, None)))


def expected_free_energy(
    model: POMDP,
    belief: Float[Tensor, "agent state"],
    policies: Policies,
    state_preferences: Float[Tensor, "agent state"] | None = None,
) -> FreeEnergy:
    """Return each policy's two terms, summed over its steps. ``state_preferences`` stand in for C, if given."""
    if policies.actions != model.B.shape[3]:
        raise UserError(f"the policies are of {policies.actions} actions, but B has {model.B.shape[3]}.")
    beliefs, readout, terms = belief[:, None], _readout(model, state_preferences), []
    for branches in policies.branches.split(policies.sizes):
        beliefs = predict(model, beliefs).index_select(1, branches)
        terms.append(torch.stack(_terms(torch.bmm(beliefs, readout))))
    return FreeEnergy(*torch.cat(terms, 2) @ policies.passes.to(belief.dtype))


def policy_posterior(
    energy: FreeEnergy, precision: Float[Tensor, " agent"], log_habit: Float[Tensor, "agent policy"] | float = 0.0
) -> Float[Tensor, "agent policy"]:
    """Return Q(π) = softmax(−γG + ln E) (eq. 3)."""
    return (precision[:, None] * (energy.utility + energy.information) + log_habit).softmax(1)
