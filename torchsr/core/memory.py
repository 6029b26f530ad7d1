"""The role of a memory. It keeps the rules in ``torchsr.core.roles``."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor, nn

from torchsr.core.indexing import one_hot
from torchsr.core.population import Population
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces


class Imagined(NamedTuple):
    """A step that a memory has taken without observing."""

    state: Float[Tensor, "agent branch state"]
    expected: Float[Tensor, "agent branch variable symbol"]
    """The chance of each variable's symbols on that step."""


class Memory(nn.Module, ABC):
    """Turns each agent's stream of observations and actions into a belief, and predicts how the stream goes on.

    An observation is ``spaces.variables`` symbols, each one of ``spaces.states``. A subclass sets ``features``.
    In an arena it is the point [x, y] instead, and predictions are over the memory's own features.
    """

    Settings: ClassVar[Any] = Settings

    features: int
    """The length of a belief."""
    groups: int
    """The distributions that a belief consists of; by default, one for each variable."""

    def __init__(self, settings: Any, spaces: Spaces, population: Population) -> None:
        super().__init__()
        self.spaces, self.groups = spaces, spaces.variables

    @abstractmethod
    def observe(
        self,
        symbols: Shaped[Tensor, "agent variable"],
        action: Shaped[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        """Take in that ``action`` led to ``symbols`` or, if ``first``, that an episode begins with them.

        Return what was expected. Agents outside ``where`` stay as they are, and their result is ignored.
        """

    @abstractmethod
    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        """Improve the model of the world from the observation just made."""

    @abstractmethod
    def present(self) -> Float[Tensor, "agent state"]:
        """Return the state that ``imagine`` sets out from."""

    @abstractmethod
    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        """Take each branch one step on, under a distribution over actions, and change nothing.

        A branch whose distribution is all zero is not needed: any finite result will do.
        """

    def belief(self, state: Float[Tensor, "*any state"]) -> Float[Tensor, "*any feature"]:
        """Return what a state says of the hidden variables."""
        return state

    def given(
        self, state: Float[Tensor, "agent branch state"], evidence: Float[Tensor, "agent variable symbol"]
    ) -> Float[Tensor, "agent branch state"]:
        """Return an imagined state, given evidence on its symbols. A memory that cannot tell leaves it as it is."""
        return state

    def predict(self, action: Int[Tensor, " agent"]) -> Float[Tensor, "agent variable symbol"]:
        """Return the chance of each symbol after ``action``, and change nothing."""
        return self.imagine(self.present()[:, None], one_hot(action, self.spaces.actions)[:, None]).expected[:, 0]


class ColumnMemory(Memory):
    """A memory whose state is a belief over cells, of which each symbol of each variable has a column."""

    def given(
        self, state: Float[Tensor, "agent branch state"], evidence: Float[Tensor, "agent variable symbol"]
    ) -> Float[Tensor, "agent branch state"]:
        columns = state.unflatten(2, (*evidence.shape[1:], -1))
        weighed = columns * evidence[:, None, :, :, None]
        total = weighed.sum((3, 4), keepdim=True)
        return torch.where(total > 0, weighed / total, columns).flatten(2)
