"""The models that a fit compares, from their names."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from torchsr.core.errors import UserError, suggest
from torchsr.core.population import Population, tensor_bytes
from torchsr.core.roles import Agent
from torchsr.core.settings import Settings, find_sweeps
from torchsr.core.threads import torch_threads
from torchsr.fit import tiny_rnn
from torchsr.fit.agents import AgentPart, gives
from torchsr.fit.data import Cohort
from torchsr.fit.models import BASELINES, Model
from torchsr.fit.parameters import HABITS, Parameter, plain
from torchsr.fit.ranges import real_settings, wanted_settings
from torchsr.fit.replayed_world import ReplayedWorld
from torchsr.fit.setup import Setup
from torchsr.fit.tabular import KINDS
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import checked, composed
from torchsr.trainers.console import notify
from torchsr.trainers.fit.choices.fused import FusedAgentPart, has_kernel
from torchsr.trainers.train.capacity import free_memory, size_text
from torchsr.trainers.train.sizing import shapes_only

LARGEST_MATRIX = 1 << 30  # bytes
MOST_MODELS = 100
MOST_CONTAINED = 300
CPU_POPULATION = 1 << 30  # bytes; more at once is no faster


class Rivals:
    def __init__(
        self,
        setup: Setup,
        fixed: Mapping[str, float],
        settings: Mapping[str, Any],
        device: torch.device,
        seed: int = 0,
        backend: str = "auto",
    ) -> None:
        self.fuses = device.type == "cpu" and backend in ("auto", "fused")
        self.setup, self.fixed, self.settings, self.device, self.seed = setup, fixed, settings, device, seed
        self.models: list[Model] = []
        self.agents: dict[str, AgentPart] = {}
        self.network: tiny_rnn.Network | None = None
        self._keys: set[str] = set()  # that --set may have

    @property
    def in_torch(self) -> list[str]:
        """The agents that are replayed by their Modules."""
        return [name for name, part in self.agents.items() if not isinstance(part, FusedAgentPart)]

    def model(self, name: str) -> Model:
        for word in name.split("+"):
            if word not in {*KINDS, *BASELINES, *self.agents} and (
                ":" in word or word in (*registry.MODELS, tiny_rnn.NAME)
            ):
                self.agents[word] = self._network() if word == tiny_rnn.NAME else self._agent(word)
        return Model(name, self.setup, self.fixed, self.agents, (*registry.MODELS, tiny_rnn.NAME))

    def enter(self, names: Iterable[str]) -> None:
        """Make the baselines and the named models, and check the options against them."""
        names = dict.fromkeys([*BASELINES, *filter(None, (name.replace(" ", "") for name in names))])
        if len(names) > MOST_MODELS:
            raise UserError(f"--models: with the baselines there are {len(names):,}, and the limit is {MOST_MODELS}.")
        self.models = [self.model(name) for name in names]
        for model in self.models:
            if (count := math.prod(1 + 2 ** len(extras) for extras in model.terms.values())) > MOST_CONTAINED:
                raise UserError(
                    f"--models: '{model.name}' contains {count:,} simpler models, which are all fitted first, and the "
                    f"limit is {MOST_CONTAINED}. Give it fewer parts or extras."
                )
        self._check_fixed()
        for key in self.settings.keys() - self._keys:
            advice = (
                suggest(key, sorted(self._keys)) if self.agents else "A tabular model's parameter is held by --fix."
            )
            raise UserError(f"--set {key}: none of the agents among the models has such a setting. {advice}")
        if not self.setup.task.is_maze and (self.setup.initial, self.setup.walls) != ("zero", "learned"):
            raise UserError("--initial open and --walls given need a maze.")
        _, states, actions = self.setup.task.moves.shape
        for part in {part for model in self.models for part in model.terms if part.startswith("sr-")}:
            if (need := 8 * (states * (actions if part == "sr-dyna" else 1)) ** 2) > LARGEST_MATRIX:
                raise UserError(
                    f"{part} needs {size_text(need)} for each fit in {states:,} states, and the limit is "
                    f"{size_text(LARGEST_MATRIX)}. Use coarser cells."
                )

    def prepare(self, fitted: Cohort) -> None:
        """Train the network, and check the agents on the data."""
        if self.network:
            settings = self.agents[tiny_rnn.NAME].settings
            assert isinstance(settings, tiny_rnn.TinyRNNSettings)
            with torch_threads(1):  # its tensors are too small for more, or for a GPU
                tiny_rnn.train(self.network, self.setup, fitted, settings.updates, np.random.default_rng(self.seed))
        for part in self.agents.values():
            part.check(fitted)

    def _check_fixed(self) -> None:
        ranges = [*HABITS.items(), *(item for model in self.models for item in model.parameters.items())]
        for name, value in self.fixed.items():
            if not (own := [parameter for key, parameter in ranges if name in (key, plain(key))]):
                known = sorted({form for key, _ in ranges for form in (key, plain(key))})
                raise UserError(f"--fix {name}: none of the models has such a parameter. {suggest(name, known)}")
            for parameter in own:
                low, high = (1e-100, math.inf) if parameter.scale == "inverse" else parameter[:2]
                if not low <= value <= high:
                    raise UserError(f"--fix {name}={value:g}: it must be from {low:g} to {high:g}.")

    def _given(self, name: str) -> dict[str, Any]:
        """Return what ``--set`` says of any model, and then of this one."""
        owners = ("", name)
        return {
            plain(key): value
            for owner in owners
            for key, value in self.settings.items()
            if key.rpartition(".")[0] == owner
        }

    def _checked(self, name: str, kind: type[Settings]) -> tuple[Settings, dict[str, Any]]:
        self._keys |= {form for key in kind.model_fields for form in (key, f"{name}.{key}")}
        table = {key: value for key, value in self._given(name).items() if key in kind.model_fields}
        settings = checked(kind, table, name)
        for key, _ in find_sweeps(settings):
            raise UserError(f"--set {key}: a fit takes one value, and not a list.")
        return settings, table

    def _part(
        self, part: type[AgentPart], name: str, make: Any, settings: Settings, *ranges: dict[str, Parameter]
    ) -> AgentPart:
        room = min(free_memory(self.device) // 4, CPU_POPULATION if self.device.type == "cpu" else 1 << 62)
        spaces, world = self.setup.spaces, ReplayedWorld(self.setup, self.device)
        return part(name, lambda own, population: make(own, spaces, population), settings, ranges, world, room)

    def _check_size(self, name: str, kind: type[Agent], settings: Settings) -> None:
        with shapes_only():
            size = tensor_bytes(kind(settings, self.setup.spaces, Population(1)))
        if size > (limit := free_memory(self.device) // 8):
            raise UserError(
                f"--models: one {name} needs {size_text(size)} in this task, and the limit is {size_text(limit)}. "
                "Make it smaller with --set."
            )

    def _network(self) -> AgentPart:
        settings = self._checked(tiny_rnn.NAME, tiny_rnn.TinyRNNSettings)[0]
        assert isinstance(settings, tiny_rnn.TinyRNNSettings)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(self.seed)
            self.network = tiny_rnn.Network(settings, self.setup)
        part = self._part(AgentPart, tiny_rnn.NAME, functools.partial(tiny_rnn.TinyRNN, self.network), settings, {}, {})
        part.shared_weights = sum(weight.numel() for weight in self.network.parameters())
        return part

    def _agent(self, name: str) -> AgentPart:
        kind: type[Agent]
        (kind, settings_kind), spaces = composed(name, self._given(name), self.setup.spaces), self.setup.spaces
        if not gives(kind):
            raise UserError(
                f"--models: '{name}' cannot be fitted, since it has no method action_values(observation) or "
                "action_probabilities(observation)."
            )
        if refusal := kind.refusal_of(spaces):
            raise UserError(f"--models: '{name}' cannot be fitted to this task, which {refusal}")
        settings, given = self._checked(name, settings_kind)
        settings = settings.resolve(spaces)
        idle = settings.without_effect(spaces).keys() | given.keys()
        real = {key: own for key, own in real_settings(settings, self.setup.unit).items() if key not in idle}
        wanted = [key for key in wanted_settings(kind, settings) if key not in idle]
        for key in (key for key in wanted if key not in real):
            if key not in settings_kind.model_fields:
                advice = suggest(key, settings_kind.model_fields)
                raise UserError(f"{name}'s fitted_settings has '{key}', which is none of its settings. {advice}")
            if isinstance(getattr(settings, key), float):
                notify(
                    f"warning: {name}'s {key} is not fitted, since it cannot differ between agents. "
                    "Declare it as a torchsr.Share, Discount, Scale, Weight or Reward."
                )
        if name in registry.MODELS:  # a user's constructor may need its tensors' values
            self._check_size(name, kind, settings)
        parameters = {key: real.pop(key) for key in wanted if key in real}
        fused = self.fuses and has_kernel(kind) and not settings.beyond_kernel()
        return self._part(FusedAgentPart if fused else AgentPart, name, kind, settings, parameters, real)
