"""Any ``Agent`` as a part. Its population is subjects × starts × perturbations, on any device."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchsr.core.errors import UserError
from torchsr.core.population import Population, tensor_bytes
from torchsr.core.random import Stream, stream_keys
from torchsr.core.roles import Agent, Observation
from torchsr.core.settings import Settings as AgentSettings
from torchsr.core.sweep import Sweep
from torchsr.core.threads import torch_threads
from torchsr.fit.data import Cohort
from torchsr.fit.kernels.simulation import Runs, move_all
from torchsr.fit.parameters import REALISATION, Parameter, Settings
from torchsr.fit.parts import SINGLE, Part
from torchsr.fit.replayed_world import ReplayedWorld

LEAST_CHANCE = 1e-30
CHECKED_STEPS = 60
WORTH_THREADS = (
    1 << 24
)  # bytes of a population; below that, threads only wait for each other, and long on a busy machine


@dataclass(frozen=True)
class Copies(Population):
    """A copy's random numbers are those of its realisation, and not of its place, so a likelihood can be repeated."""

    realisations: tuple[int, ...] = (0,)

    def stream(self, name: str) -> Stream:
        return Stream(stream_keys(self.seed, torch.tensor(self.realisations).expand(self.size), name))


def gives(kind: type[Agent]) -> str | None:
    """Return the method by which a class says how it would choose."""
    return next(
        (name for name in ("action_probabilities", "action_values") if callable(getattr(kind, name, None))), None
    )


class AgentPart(Part):
    precision = SINGLE
    may_be_random = True

    def __init__(
        self,
        name: str,
        make: Callable[[AgentSettings, Population], Agent],
        settings: AgentSettings,
        ranges: Sequence[Mapping[str, Parameter]],
        world: ReplayedWorld,
        room: int,
    ) -> None:
        """``ranges`` are the parameters and the extras. ``room`` is the bytes that a population may take."""
        self.name, self.make, self.settings, self.world = name, make, settings, world
        one = make(settings, Copies(1))
        self.method, self.size = gives(type(one)) or "", max(tensor_bytes(one), 1)
        self.at_once = max(room // self.size, 1)
        self.temperatures = ("temperature",) * (self.method == "action_values")
        self.reads_temperature = any("temperature" in own for own in ranges)
        self.parameters, self.extras = (
            {key: own[key] for key in own if key not in self.temperatures} for own in ranges
        )

    def build(self, settings: Settings, copies: int) -> Agent:
        own = settings.keys() & {*self.parameters, *self.extras, *self.temperatures[: self.reads_temperature]}
        sweeps = {name: Sweep(settings[name].tolist()) for name in own}
        population = Copies(copies, realisations=tuple(map(int, settings.get(REALISATION, [0]))))
        agent = self.make(self.settings.model_copy(update=sweeps), population)
        agent.run_device = self.world.device
        (agent.to(self.world.device) if agent.prepares_on_device else agent).prepare(lambda _share: None)
        return agent.to(self.world.device)

    def _threads(self, copies: int) -> AbstractContextManager[None]:
        return torch_threads(torch.get_num_threads() if copies * self.size > WORTH_THREADS else 1)

    def values(self, agent: Agent, seen: Observation) -> Float[Tensor, "agent action"]:
        found = getattr(agent, self.method)(seen)
        if not isinstance(found, Tensor) or found.shape != seen.available.shape:
            given = f"the shape {list(found.shape)}" if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise UserError(
                f"{self.name}'s {self.method} must return a tensor of [agent, action], "
                f"here {list(seen.available.shape)}, but it returns {given}."
            )
        return found if self.temperatures else found.clamp(min=LEAST_CHANCE).log()

    @torch.no_grad()
    def follow(
        self, cohort: Cohort, subjects: np.ndarray, settings: Settings, values: np.ndarray, errors: np.ndarray
    ) -> None:
        agent, firsts, counts = self.build(settings, len(subjects)), cohort.firsts[subjects], cohort.counts[subjects]
        found = torch.zeros(values.shape, device=self.world.device)
        with self._threads(len(subjects)):
            for time in range(counts.max()):
                steps, going = firsts + np.minimum(time, counts - 1), time < counts
                seen = self.world.show(agent, cohort.choices, steps, going, time)
                found[:, time] = self.values(agent, seen)
                self.world.teach(agent, seen, cohort.choices, steps, cohort.lasts[steps], going, time)
        values[:], errors[:] = found.cpu().numpy(), np.nan

    @torch.no_grad()
    def simulate(self, settings: Settings, runs: Runs, design: Cohort) -> None:
        """Take every run to its end."""
        agent, made, time = self.build(settings, len(runs.subjects)), runs.made, 0
        firsts = np.arange(len(runs.subjects)) * runs.room
        with self._threads(len(firsts)):
            while (going := runs.going.copy()).any():
                steps = firsts + runs.counts - ~going
                seen = self.world.show(agent, made, steps, going, time)
                logits = self.values(agent, seen).cpu().numpy().astype(float, order="C") * runs.weights[:, 0, :1]
                move_all(runs, self.world.setup.task, design, logits)
                self.world.teach(agent, seen, made, steps, made.first[steps + 1], going, time)
                time += 1

    def check(self, cohort: Cohort) -> None:
        """Refuse an agent whose values are no function of its settings and the data, or are no probabilities."""
        cohort = cohort._replace(counts=cohort.counts.clip(max=CHECKED_STEPS))
        made = cohort.of_subject(0).part(slice(cohort.counts[0]))
        offered = self.world.setup.task.moves[made.layout, made.state] >= 0
        values = np.zeros((2, *offered.shape))
        self.replay(cohort, np.zeros(2, int), {}, values, values[..., 0].copy())
        if not np.isfinite(values[:, offered]).all():
            raise UserError(f"{self.name}'s {self.method} is NaN or infinite for an available action.")
        if not np.allclose(values[0, offered], values[1, offered], rtol=1e-3, atol=1e-3):
            raise UserError(
                f"two copies of {self.name} give different values on the same choices, so it has no likelihood. "
                "Take its random numbers from population.stream, and not from torch.rand."
            )
        if not self.temperatures and not np.allclose(np.exp(values).sum(2), 1, atol=1e-2):
            raise UserError(f"{self.name}'s action_probabilities do not sum to 1. Values belong in action_values.")
