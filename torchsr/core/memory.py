"""The role of a memory. It keeps the rules in ``torchsr.core.roles``."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from torchsr.core.described import Described, device_of
from torchsr.core.errors import UserError
from torchsr.core.indexing import one_hot
from torchsr.core.kinds import Accepts, Discrete, Heading, Position, Vector
from torchsr.core.population import Population
from torchsr.core.roles import periodic_parts
from torchsr.core.sequences import Sequences, read_sequences
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces

EPOCHS = 3
LEAST_CHANCE = 1e-7  # in a surprise


class Imagined(NamedTuple):
    """A step that a memory has taken without observing."""

    state: Float[Tensor, "agent branch state"]
    expected: Float[Tensor, "agent branch variable symbol"]
    """The chance of each variable's symbols on that step."""


class Memory(Described, ABC):
    """Turns each agent's stream of observations and actions into a belief, and predicts how the stream goes on.

    An observation is ``spaces.variables`` symbols, each one of ``spaces.states``. A subclass sets ``features``.
    In an arena it is the point [x, y] instead, and predictions are over the memory's own features.

    Users call it, and ``fit``. A subclass defines the four steps that those are made of: ``observe``, ``learn``,
    ``present`` and ``imagine``.
    """

    Settings: ClassVar[Any] = Settings
    accepts: ClassVar[Accepts] = Accepts((Discrete, Position, Vector), (Discrete, Heading))
    """The kinds of observation and action that it can work with."""
    learning_is_inference: ClassVar[bool] = False
    """An observation bears on the next only through ``learn``, so ``forward`` calls that too, on a copy."""

    features: int
    """The length of a belief."""
    groups: int
    """The distributions that a belief consists of; by default, one for each variable."""

    def __init__(self, settings: Any, spaces: Spaces, population: Population) -> None:
        super().__init__()
        self.spaces, self.groups = spaces, spaces.variables
        self._describe(settings, population, self.Settings.model_fields)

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

    def forward(
        self, observations: Any, actions: Any = None, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, "agent step ..."]:
        """Return the chance of each symbol at each step, given the steps before, and change nothing.

        The result is [agent, step, symbol], or [agent, step, variable, symbol] if there are several variables. It is
        even over the symbols beyond the end of an agent's data.

        Args:
            observations: Whole numbers, [agent, step], with a last axis if there are several variables. The rows of
                a list may differ in length. A single sequence serves all agents. An agent's row may also be a list
                of separate sequences, which follow each other in the result.
            actions: In the same form. Each is taken after its observation, and the last may be left out.
            lengths: How many steps of each agent's row are data, if the rest is padding.
            starts: In the form of the actions: true where a new episode begins, so that nothing leads there.
        """
        data = self._sequences(observations, actions, lengths, starts)
        return data.even_beyond_ends(self._expected(data))

    @torch.no_grad()
    def trace_beliefs(
        self, observations: Any, actions: Any = None, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, "agent step feature"]:
        """Return the belief after each observation, and change nothing. The arguments are those of ``forward``."""
        data, twin = self._sequences(observations, actions, lengths, starts), copy.deepcopy(self)
        beliefs = [twin.belief(twin.present()).clone() for _ in twin._follow(data)]
        return torch.stack(beliefs, 1) * data.valid[..., None]

    @torch.no_grad()
    def mean_surprise(
        self, observations: Any, actions: Any = None, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, " agent"]:
        """Return the mean of −ln p over each agent's symbols, in nats, and change nothing.

        The first step of each sequence is left out, and a chance counts as at least 10⁻⁷. The arguments are those
        of ``forward``.
        """
        if not self.spaces.states:
            raise UserError(f"{type(self).__name__} reads real numbers, and only symbols have a chance of their own.")
        data = self._sequences(observations, actions, lengths, starts)
        chances, scored = self._expected(data).gather(3, data.observations[..., None]), data.valid & ~data.first
        if not scored.any(1).all():
            raise UserError("every agent needs a sequence of at least two steps.")
        return -torch.where(scored, chances.clamp(min=LEAST_CHANCE).log().mean((2, 3)), 0).sum(1) / scored.sum(1)

    @torch.no_grad()
    def fit(
        self, observations: Any, actions: Any = None, epochs: int = EPOCHS, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, "agent epoch"]:
        """Learn from sequences by the memory's own rule, going through them ``epochs`` times.

        The other arguments are those of ``forward``. A second call goes on from what the first has learned.

        Returns:
            Each epoch's mean surprise, in nats: −ln of the chance given to a symbol before learning from it.
        """
        given = self._sequences(observations, actions, lengths, starts)
        parts, history, epochs = periodic_parts(self), [], checked_epochs(epochs)
        for part in parts:  # whatever earlier steps have left undone
            part.consolidate(given.valid[:, 0])
        for epoch in range(epochs):
            data = self._for_epoch(given, epoch)
            surprise = data.valid.new_zeros(len(data.valid), dtype=torch.float64)
            counted = data.valid & (data.first == given.first)
            for step, expected in enumerate(self._follow(data, counted)):
                surprise += self._surprise(expected, data.observations[:, step]) * counted[:, step]
                for part in parts:
                    if (step + 1) % part.period == 0 or step + 1 == data.valid.shape[1]:
                        part.consolidate(data.valid[:, step - step % part.period])  # those with steps in this period
            history.append(surprise / counted.sum(1).clamp(min=1))
        return torch.stack(history, 1).float()

    def _sequences(self, observations: Any, actions: Any, lengths: Any, starts: Any) -> Sequences:
        device = device_of(self) or torch.device("cpu")
        return read_sequences(self.spaces, self._population.size, device, observations, actions, lengths, starts)

    def _for_epoch(self, data: Sequences, epoch: int) -> Sequences:
        """A memory may add starts of its own. It does not learn to expect the observations there."""
        return data

    def _follow(
        self, data: Sequences, counted: Bool[Tensor, "agent step"] | None = None
    ) -> Iterator[Float[Tensor, "agent variable symbol"]]:
        """Take the steps in one at a time, and yield what was expected of each. It learns where ``counted``."""
        counted = data.valid if self.learning_is_inference else counted
        for step, (seen, led, first, valid) in enumerate(zip(*(part.unbind(1) for part in data), strict=True)):
            expected = self.observe(seen.float() if self.spaces.arena else seen, led, first, valid)
            if counted is not None:
                self.learn(counted[:, step])
            yield expected

    @torch.no_grad()
    def _expected(self, data: Sequences) -> Float[Tensor, "agent step variable symbol"]:
        steps = copy.deepcopy(self)._follow(data)
        return torch.stack([expected.clone() for expected in steps], 1)

    def _surprise(self, expected: Float[Tensor, "agent variable symbol"], seen: Tensor) -> Float[Tensor, " agent"]:
        """Real numbers have no chance of their own, so by default their surprise is 0."""
        if not self.spaces.states:
            return expected.new_zeros(len(expected))
        return -expected.gather(2, seen[..., None]).nan_to_num(1).clamp(min=LEAST_CHANCE).log().mean((1, 2))


def checked_epochs(epochs: object) -> int:
    if isinstance(epochs, bool) or not isinstance(epochs, Integral) or int(epochs) < 1:
        raise UserError(f"epochs = {epochs!r} must be a whole number, at least 1.")
    return int(epochs)


def usual_cells(spaces: Spaces) -> int:
    """Return the cells, or clones, of each symbol. One is enough in a maze that shows its state and does not slip."""
    return 1 if spaces.first.shows_ahead else 10


class ColumnMemory(Memory):
    """A memory whose state is a belief over cells, of which each symbol of each variable has a column."""

    accepts = Accepts((Discrete,))

    def in_columns(
        self, symbols: Int[Tensor, "agent variable"], mass: Float[Tensor, "agent variable cell"]
    ) -> Float[Tensor, "agent state"]:
        """Return the state in which each variable's belief lies within the column of its symbol."""
        return (one_hot(symbols, self.spaces.states)[..., None] * mass[:, :, None]).flatten(1)

    def given(
        self, state: Float[Tensor, "agent branch state"], evidence: Float[Tensor, "agent variable symbol"]
    ) -> Float[Tensor, "agent branch state"]:
        columns = state.unflatten(2, (*evidence.shape[1:], -1))
        weighed = columns * evidence[:, None, :, :, None]
        total = weighed.sum((3, 4), keepdim=True)
        return torch.where(total > 0, weighed / total, columns).flatten(2)
