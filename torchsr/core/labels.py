"""Worlds that number their observations as each agent first meets them."""

from typing import Protocol, runtime_checkable

from torch import nn

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent


@runtime_checkable
class LabelsObservations(Protocol):
    """Such a world keeps the numbers in the Module ``spaces.labels``, which its agents thereby hold too."""

    def adopt_labels(self, labels: nn.Module) -> None:
        """Go on with the numbers of another copy of this world, and number the present observations by them."""

    def has_run_out(self) -> bool:
        """Return whether some observation has found no number of its own, unless sharing them is allowed."""


def carry_labels(env: Env, agent: Agent) -> None:
    """Let a world call each observation by the number under which the agents have learned of it."""
    labels = agent.spaces.labels
    if labels is not None and labels is not env.spaces.labels and isinstance(env, LabelsObservations):
        env.adopt_labels(labels)


def refuse_shared_labels(env: Env, agent: Agent) -> None:
    """Stop agents that have begun to take different observations for one."""
    if env.spaces.labels is None or not getattr(agent, "reads_labels", True):
        return
    if isinstance(env, LabelsObservations) and env.has_run_out():
        states = env.spaces.states
        raise UserError(
            f"within {int(env.schedule.time.max()):,} steps, an agent met more than env.states = {states:,} different "
            f"observations, and could no longer tell them apart. Begin again with more, such as --set "
            f"env.states={min(16 * states, 65_536)}, or let them share numbers with --set env.share_numbers=true."
        )
