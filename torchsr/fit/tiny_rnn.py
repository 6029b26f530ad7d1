"""A tiny recurrent network that is trained to predict the choices (Ji-An, Benna and Mattar 2025).

It is free to find its own rule of learning, so it shows what the other models leave unexplained. All subjects share its
weights, since one subject's few hundred trials cannot determine them.
"""

import copy

import numpy as np
import torch
from jaxtyping import Float, Int
from pydantic import Field
from torch import Tensor, nn

from torchsr.core.indexing import assign
from torchsr.core.population import Population
from torchsr.core.roles import Agent, Observation, Transition
from torchsr.core.settings import Settings
from torchsr.core.spaces import Spaces
from torchsr.fit.data import Cohort
from torchsr.fit.setup import Setup

NAME = "tiny-rnn"
WINDOW = 40  # the choices that a gradient goes back through
CHOICES_AT_ONCE = 1 << 15
VALIDATED = 0.2  # of the fitted trials; they only decide when training stops
RESET, UPDATE, NEW = range(3)
RATE, PATIENCE = 0.03, 100


class TinyRNNSettings(Settings):
    units: int = Field(default=8, strict=True, ge=1, le=256)
    updates: int = Field(default=600, strict=True, ge=1, le=1_000_000)
    """The most steps of training."""


class Network(nn.Module):
    """A gated recurrent unit. A choice's state and action pick its input, which the reward then scales.

    Each unit begins as a slow average of what some of the choices have paid. From random weights, a few thousand trials
    are too few to find even that.
    """

    def __init__(self, settings: TinyRNNSettings, setup: Setup) -> None:
        super().__init__()
        (_, states, actions), units = setup.task.moves.shape, settings.units
        self.actions, self.unit = actions, setup.unit
        inputs, readout = (
            0.1 * torch.randn(states * actions, 2, 3, units),
            0.1 * torch.randn(states * actions, 1 + units),
        )
        pairs = torch.from_numpy(np.flatnonzero((setup.task.moves >= 0).any(0)))
        own = torch.arange(len(pairs)) % units
        inputs[:, 0, UPDATE] -= 2
        inputs[pairs, 0, UPDATE, own] += 2
        inputs[pairs, 1, NEW, own] += 1
        readout[pairs, 1 + own] += 1
        self.inputs, self.readout = nn.Parameter(inputs.flatten(2)), nn.Parameter(readout.view(states, actions, -1))
        self.recurrent = nn.Linear(units, 3 * units)
        nn.init.normal_(self.recurrent.weight, std=0.05)
        nn.init.zeros_(self.recurrent.bias)

    def drives(self, state: Int[Tensor, "*any"], action: Int[Tensor, "*any"], reward: Float[Tensor, "*any"]) -> Tensor:
        plain, paid = nn.functional.embedding(state * self.actions + action, self.inputs.flatten(1)).chunk(2, -1)
        return plain + paid * (reward[..., None] / self.unit)

    def step(self, hidden: Float[Tensor, "row unit"], drives: Float[Tensor, "row drive"]) -> Float[Tensor, "row unit"]:
        sizes = [2 * hidden.shape[1], hidden.shape[1]]
        (gates, new), (own_gates, own_new) = drives.split(sizes, 1), self.recurrent(hidden).split(sizes, 1)
        reset, update = (gates + own_gates).sigmoid().chunk(2, 1)
        return hidden.lerp(new.addcmul(reset, own_new).tanh(), update)

    def logits(self, hidden: Float[Tensor, "*any unit"], state: Int[Tensor, "*any"]) -> Float[Tensor, "*any action"]:
        weights = nn.functional.embedding(state, self.readout.flatten(1)).unflatten(-1, self.readout.shape[1:])
        return (weights[..., 1:] * hidden[..., None, :]).sum(-1) + weights[..., 0]


def train(network: Network, setup: Setup, cohort: Cohort, updates: int, rng: np.random.Generator) -> None:
    """Fit the choices in use. Each window of them begins where the one before it ended, when that was last run."""
    cohort, _ = cohort.sessions()
    real = cohort.choices
    subject, start = np.array(
        [(k, start) for k, count in enumerate(cohort.counts) for start in range(0, count, WINDOW)]
    ).T
    times = start + np.arange(WINDOW)[:, None]
    used = times < cohort.counts[subject]
    steps = cohort.firsts[subject] + times * used
    validated = (rng.random(len(real.first) + 1) < VALIDATED)[real.first.cumsum()[steps]]
    state, action, reward, shut, taught, checked = (
        torch.from_numpy(array)
        for array in (
            real.state[steps], real.action[steps], real.reward[steps].astype(np.float32),
            setup.task.moves[real.layout[steps], real.state[steps]] < 0, used & ~validated, used & validated,
        )
    )  # fmt: skip
    ended = torch.zeros(len(start), network.recurrent.in_features)
    follows, groups = torch.from_numpy(start > 0), -(-used.size // CHOICES_AT_ONCE)
    optimiser, best, kept, waited = torch.optim.Adam(network.parameters(), RATE), np.inf, network.state_dict(), 0
    for _ in range(-(-updates // groups)):
        before, loss = copy.deepcopy(network.state_dict()), 0.0
        for some in torch.from_numpy(rng.permutation(len(start))).chunk(groups):
            hidden = [ended[some - 1] * follows[some, None]]
            for drives in network.drives(state[:, some], action[:, some], reward[:, some]):
                hidden.append(network.step(hidden[-1], drives))
            ended[some] = hidden.pop().detach()
            logs = network.logits(torch.stack(hidden), state[:, some]).masked_fill(shut[:, some], -1e9).log_softmax(2)
            surprises = -logs.gather(2, action[:, some, None])[..., 0]
            optimiser.zero_grad()
            (surprises * taught[:, some]).mean().backward()
            optimiser.step()
            loss += float((surprises.detach() * checked[:, some]).sum())
        best, kept, waited = (loss, before, 0) if loss <= best else (best, kept, waited + groups)
        if waited > PATIENCE:
            break
    network.load_state_dict(kept)


class TinyRNN(Agent):
    """Runs a trained network."""

    hidden: Float[Tensor, "agent unit"]

    def __init__(self, network: Network, settings: Settings, spaces: Spaces, population: Population) -> None:
        super().__init__(settings, spaces, population)
        self.network = network
        self.register_buffer("hidden", torch.zeros(population.size, network.recurrent.in_features))

    def action_values(self, observation: Observation) -> Float[Tensor, "agent action"]:
        return self.network.logits(self.hidden, observation.state) * self.network.unit

    def act(self, observation: Observation) -> Int[Tensor, " agent"]:
        return self.action_values(observation).masked_fill(~observation.available, -torch.inf).argmax(1)

    def learn(self, step: Transition) -> None:
        drives = self.network.drives(step.observation.state, step.action, step.reward)
        assign(self.hidden, self.network.step(self.hidden, drives), step.moved)
