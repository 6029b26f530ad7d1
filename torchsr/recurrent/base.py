"""What the LSTM and RWKV share: their inputs and outputs, and truncated backpropagation through time."""

from abc import abstractmethod
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from pydantic import Field
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsr.core.errors import UserError
from torchsr.core.indexing import assign, one_hot, select
from torchsr.core.kinds import Accepts, Discrete
from torchsr.core.memory import Imagined, Memory
from torchsr.core.networks import Adam, Experience, Parameters, Weights, random_weights
from torchsr.core.population import Population
from torchsr.core.products import product
from torchsr.core.roles import Periodic
from torchsr.core.sequences import Sequences
from torchsr.core.settings import Settings, Share
from torchsr.core.spaces import Spaces

LARGEST_EXPONENT = 15.0  # symexp goes no further, which keeps gradients finite; a softmax saturates long before
UNIT_STEPS = 1 << 23  # the hidden units × steps × agents that ``forward`` unrolls at once: a gigabyte or two


def symexp(x: Tensor) -> Tensor:
    """Return sign(x)(e^|x| − 1), written so that its slope at 0 is 1."""
    x = x.clamp(-LARGEST_EXPONENT, LARGEST_EXPONENT)
    return torch.where(x >= 0, x.expm1(), -(-x).expm1())


class RecurrentSettings(Settings):
    hidden_variables: int = Field(default=80, strict=True, ge=1, le=1024)
    """The categorical variables that the hidden layer is split into."""
    hidden_states: int = Field(default=4, strict=True, ge=2, le=64)
    """The states of each."""
    window: int = Field(default=20, strict=True, ge=1, le=1000)
    """The steps between updates, which are also those that gradients pass through."""
    rate: Share
    """AdamW's learning rate."""


class RecurrentMemory(Memory, Periodic):
    """A cell that takes two turns a step. After the action it predicts the observation, and then it takes that in.

    Weights stay the same for a window, so an update can replay the window with gradients and meet the same states.
    The last ``features`` numbers of a state are the cell's output.
    """

    accepts = Accepts((Discrete,))

    state: Float[Tensor, "agent state"]
    start: Float[Tensor, "agent state"]  # before each episode
    origin: Float[Tensor, "agent state"]  # before the window

    def __init__(self, settings: RecurrentSettings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.groups, self.period = settings.hidden_variables, settings.window
        self.features, self.outputs = self.groups * settings.hidden_states, spaces.variables * spaces.states
        self.inputs = max(self.outputs, spaces.actions)
        readout = {"readout": random_weights(population, "readout", self.features, self.outputs)}
        self.weights = Parameters(self.new_weights(settings, population) | readout)
        self.optimiser = Adam(self.weights.all(), population.each(settings.rate), 0.9, 0.999, 0.01)
        start = self.new_start(population)
        for name in ("state", "start", "origin"):
            self.register_buffer(name, start.clone())
        self.tape = Experience(population.size, settings.window, spaces.variables)

    @abstractmethod
    def new_weights(self, settings: RecurrentSettings, population: Population) -> dict[str, Tensor]:
        """Return the cell's initial weights."""

    @abstractmethod
    def new_start(self, population: Population) -> Float[Tensor, "agent state"]:
        """Return the state that episodes begin in."""

    @abstractmethod
    def turn(
        self, inputs: Float[Tensor, "agent branch input"], state: Float[Tensor, "agent branch state"], needed: Tensor
    ) -> Float[Tensor, "agent branch state"]:
        """Take one turn. ``needed`` is 0 for idle branches and otherwise 1; a product with 0 costs nothing."""

    @abstractmethod
    def replay(
        self,
        weights: Weights,
        inputs: Float[Tensor, "agent turn input"],
        afresh: Bool[Tensor, "agent turn"],
        origin: Float[Tensor, "agent state"],
        start: Float[Tensor, "agent state"],
    ) -> Float[Tensor, "agent step feature"]:
        """Return the output after each action, the even turns. A turn that is ``afresh`` begins from ``start``."""

    def present(self) -> Float[Tensor, "agent state"]:
        return self.state

    def belief(self, state: Float[Tensor, "*any state"]) -> Float[Tensor, "*any feature"]:
        """A hidden variable's states lie ``groups`` apart: a softmax over a short last axis is slow."""
        return state[..., -self.features :].unflatten(-1, (-1, self.groups)).softmax(-2).flatten(-2)

    def _logits(self, weights: Weights, state: Tensor, needed: Tensor) -> Float[Tensor, "agent row variable symbol"]:
        logits = symexp(product(self.belief(state) * needed, weights["readout"]))
        return logits.unflatten(2, (self.spaces.variables, -1))

    def _as_input(self, values: Float[Tensor, "*any part"]) -> Float[Tensor, "*any input"]:
        """Repeat an action, or an observation, as often as it fits the input."""
        tiled = values.tile(self.inputs // values.shape[-1])
        return torch.nn.functional.pad(tiled, (0, self.inputs - tiled.shape[-1]))

    def _expect(self, state: Tensor, action: Tensor, needed: Tensor) -> Imagined:
        state = self.turn(self._as_input(action), state, needed)
        return Imagined(state, self._logits(self.weights.all(), state, needed).softmax(3))

    def imagine(
        self, state: Float[Tensor, "agent branch state"], action: Float[Tensor, "agent branch action"]
    ) -> Imagined:
        needed = (action.sum(2, keepdim=True) > 0).float()
        state, expected = self._expect(state, action, needed)
        return Imagined(self.turn(self._as_input(expected.flatten(2)), state, needed), expected)

    def observe(
        self,
        symbols: Int[Tensor, "agent variable"],
        action: Int[Tensor, " agent"],
        first: Bool[Tensor, " agent"],
        where: Bool[Tensor, " agent"],
    ) -> Float[Tensor, "agent variable symbol"]:
        action, needed = torch.where(first, -1, action), where[:, None, None].float()
        taken = one_hot(action[:, None], self.spaces.actions)
        state, expected = self._expect(select(first, self.start, self.state)[:, None], taken, needed)
        seen = one_hot(symbols[:, None], self.spaces.states).flatten(2)
        assign(self.state, self.turn(self._as_input(seen), state, needed)[:, 0], where)
        self.tape.add(symbols, action, where)
        return expected[:, 0]

    def learn(self, where: Bool[Tensor, " agent"]) -> None:
        self.tape.count_last(where)

    def _unrolled(
        self,
        weights: Weights,
        seen: Float[Tensor, "agent step variable symbol"],
        led: Tensor,
        origin: Tensor,
        start: Tensor,
    ) -> Float[Tensor, "agent step feature"]:
        """Return the output before each observation. The action that ``led`` to it is -1 at an episode's start."""
        turns = [self._as_input(part) for part in (one_hot(led, self.spaces.actions).to(seen), seen.flatten(2))]
        afresh = torch.stack([led < 0, torch.zeros_like(led, dtype=torch.bool)], 2).flatten(1)
        return self.replay(weights, torch.stack(turns, 2).flatten(1, 2), afresh, origin, start)

    def loss(self, weights: Weights, agents: slice) -> tuple[Float[Tensor, " agent"], Bool[Tensor, " agent"]]:
        """Return the mean cross-entropy over the window's observations, and who has any to learn from."""
        rows, written = self.tape.read(agents)
        seen, counted = one_hot(rows["symbols"], self.spaces.states).to(self.state), rows["counted"] & written
        outputs = self._unrolled(weights, seen, rows["action"], self.origin[agents], self.start[agents])
        surprise = -(self._logits(weights, outputs, counted[..., None]).log_softmax(3) * seen).sum(3).mean(2)
        return (surprise * counted).sum(1) / counted.sum(1).clamp(min=1), counted.any(1)

    def consolidate(self, alive: Bool[Tensor, " agent"]) -> None:
        for _ in self.optimiser.descend(self.weights.all(), self.loss, alive):
            pass
        assign(self.origin, self.state, alive)
        self.tape.empty(alive)

    def forward(
        self, observations: Any, actions: Any = None, *, lengths: Any = None, starts: Any = None
    ) -> Float[Tensor, "agent step ..."]:
        """As ``Memory.forward``, with gradients to the weights.

        The observations may also be a floating-point tensor in the shape of the result, such as an encoder's softmax
        over the symbols. Gradients then reach that too.
        """
        entry = (self.spaces.variables, self.spaces.states)[self.spaces.variables == 1 :]
        soft = (
            isinstance(observations, Tensor)
            and observations.is_floating_point()
            and observations.dim() == 2 + len(entry)
        )
        if soft and (observations.shape[2:] != entry or not observations.isfinite().all()):
            raise UserError(
                f"soft observations must be finite, with last axes {list(entry)}. "
                f"These have shape {list(observations.shape)}."
            )
        data = self._sequences(observations.argmax(-1) if soft else observations, actions, lengths, starts)
        if not soft:
            return data.even_beyond_ends(self._expected(data))
        shape = (*data.observations.shape, self.spaces.states)
        seen = observations.to(self.start)[:, : shape[1]].reshape(-1, *shape[1:]).expand(shape)
        return data.even_beyond_ends(self._predicted(seen, data))

    def _for_epoch(self, data: Sequences, epoch: int) -> Sequences:
        """Begin a long sequence afresh every two to four windows, at random.

        A network that has met its first state only once is lost when ``forward`` sets out from there.
        """
        first, stream = data.first.cpu().clone(), self._population.stream("restart")
        steps = torch.arange(first.shape[1]).expand_as(first)
        longest = self.period * (2 + 2 * stream.pair((epoch << 32) + steps)[0])
        since, allowed = torch.zeros(len(first)), longest[:, 0]
        for step in range(first.shape[1]):
            first[:, step] |= since >= allowed
            since, allowed = (
                since.masked_fill(first[:, step], 0) + 1,
                torch.where(first[:, step], longest[:, step], allowed),
            )
        return data._replace(first=first.to(data.first.device))

    def _expected(self, data: Sequences) -> Float[Tensor, "agent step variable symbol"]:
        return self._predicted(one_hot(data.observations, self.spaces.states).to(self.start), data)

    def _predicted(self, seen: Tensor, data: Sequences) -> Float[Tensor, "agent step variable symbol"]:
        led, size = data.led.masked_fill(data.first, -1), max(UNIT_STEPS // (self.features * seen.shape[1]), 1)
        attached = self.weights.attached()

        def group(agents: slice, seen: Tensor) -> Tensor:
            weights, start = {name: weight[agents] for name, weight in attached.items()}, self.start[agents]
            outputs = self._unrolled(weights, seen, led[agents], start, start)
            return self._logits(weights, outputs, outputs.new_ones(())).softmax(3)

        if size >= len(seen):
            return group(slice(None), seen)
        groups = [slice(first, first + size) for first in range(0, len(seen), size)]
        return torch.cat([checkpoint(group, agents, seen[agents], use_reentrant=False) for agents in groups])
