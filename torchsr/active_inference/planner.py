"""A batched discrete planner. The arrays follow pymdp's conventions, after the agent's axis."""

import itertools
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

    def __init__(self, actions: int, depth: int = 1, never: Sequence[tuple[int, int]] = ()) -> None:
        super().__init__()
        if actions < 1 or depth < 1 or actions**depth > MAX_POLICIES:
            raise UserError(f"actions = {actions} and depth = {depth} must make 1 to {MAX_POLICIES:,} policies.")
        levels: list[list[tuple[int, ...]]] = [[()]]
        branches = []
        for _ in range(depth):
            grown = [(*way, action) for way in levels[-1] for action in range(actions)]
            kept = [place for place, way in enumerate(grown) if way[-2:] not in never]
            levels.append([grown[place] for place in kept])
            branches += kept
        self.actions = actions
        self.sizes = [len(level) for level in levels[1:]]
        passes = [[way[: len(node)] == node for way in levels[-1]] for node in itertools.chain(*levels[1:])]
        for name, table in (("sequences", levels[-1]), ("passes", passes), ("branches", branches)):
            self.register_buffer(name, torch.tensor(table), persistent=False)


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


def _readout(model: POMDP, state_preferences: Tensor | None) -> Float[Tensor, "agent state reading"]:
    """Return all that is linear in a belief: each symbol's chance, the expected log preference, and the ambiguity."""
    if state_preferences is None:
        utility = einsum(model.C.log_softmax(1), model.A, "agent symbol, agent symbol state -> agent state")
    else:
        utility = state_preferences.log_softmax(1)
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
