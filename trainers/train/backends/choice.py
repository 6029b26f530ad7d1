"""Which backend a run gets, and on a GPU which team: the one that it has recorded, or else the quickest."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from llvmlite.binding import get_host_cpu_name

from torchsr.core import disk
from torchsr.core.backend import choose_backend
from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.kernels.team import BLOCK, TEAMS
from torchsr.core.roles import Agent
from torchsr.core.threads import cores
from torchsr.trainers.config.resolve import Chosen, Config
from torchsr.trainers.console import notify
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import cache, timing
from torchsr.trainers.train.backends.batches import restated_parts
from torchsr.trainers.train.backends.cuda import driver, first_contact, toolchain
from torchsr.trainers.train.backends.fused import Source
from torchsr.trainers.train.backends.timing import Candidate

MOST_TIMED_BYTES = 4 << 30  # of agents, which is enough to fill a large card with teams


class Choice(NamedTuple):
    backend: str
    team: int | None = None
    notices: tuple[str, ...] = ()
    fault: str = ""
    """Why the fused kernel cannot run, if it was wanted."""


def without_fused(device: torch.device, fault: str) -> Choice:
    notice = f"The fused kernel cannot run on {device}, so the compiled backend does ({fault})."
    return Choice("compiled", notices=(notice,), fault=fault)


def _task(config: Config, device: torch.device) -> str:
    return f"{config.run.agents} {config.model_class.__name__} in {config.env_class.__name__} on {device.type}"


def record(config: Config, device: torch.device, choice: Choice) -> Chosen | None:
    """Return what a run's config must hold, so that repeating it takes this backend and team."""
    if config.run.log.trajectories or (config.run.backend != "auto" and not choice.team):
        return None  # nothing was left open
    return Chosen.model_validate({"backend": choice.backend, "team": choice.team, "task": _task(config, device)})


def _recorded(config: Config, device: torch.device) -> Chosen | None:
    """A choice for another model, world, population or kind of device says nothing about this run."""
    chosen = config.run.chosen
    if chosen and chosen.task == _task(config, device) and config.run.backend in ("auto", chosen.backend):
        return chosen
    return None


def _possible(wanted: str, config: Config, device: torch.device) -> str:
    agent_steps = config.run.agents * (config.run.steps or config.model_class.usual_steps)
    beyond_kernel = config.model.beyond_kernel()
    return choose_backend(wanted, device, config.env_class, config.model_class, beyond_kernel, agent_steps)


def choose(config: Config, device: torch.device, fits: int) -> Choice:
    """On a GPU, this builds, checks and times whatever that kind of card has not met.

    ``fits`` is how many agents the device's memory takes on any backend.
    """
    run = config.run
    if run.log.trajectories:
        return Choice("torch")
    backend = _possible(run.backend, config, device)
    recorded = _recorded(config, device)
    if recorded:
        with suppress(UserError):  # its class may have lost its kernel since
            backend = _possible(recorded.backend, config, device)
    if backend != "fused" or device.type != "cuda":
        return Choice(backend)
    if run.backend == "fused" and not toolchain.installed():
        raise UserError(f"backend = 'fused' cannot run on {device}: {toolchain.MISSING}.")
    teams = _teams(config, device)
    if recorded and recorded.team and recorded.team in teams and not first_contact.fault(config, device, recorded.team):
        return Choice("fused", recorded.team)
    return _quickest(config, device, teams, fits, may_compile=run.backend == "auto" and not (recorded or run.team))


def _teams(config: Config, device: torch.device) -> Sequence[int]:
    """A batch of learning cannot stop early, and only a whole block ends one well within a watchdog's time."""
    if config.run.team:
        return [config.run.team]
    if toolchain.installed() and driver.has_watchdog(device) and restated_parts(config.build(0, 1, None)[1]):
        return [BLOCK]
    return TEAMS


def _quickest(config: Config, device: torch.device, teams: Sequence[int], fits: int, may_compile: bool) -> Choice:
    faults = {team: first_contact.fault(config, device, team) for team in teams}
    candidates = [Candidate("fused", team) for team, fault in faults.items() if not fault]
    if not candidates:
        return without_fused(device, str(faults[teams[0]]))
    notices = [f"The fused kernel cannot run with teams of {team} ({why})." for team, why in faults.items() if why]
    if may_compile:
        candidates.append(Candidate("compiled"))
    if len(teams) == 1 and not may_compile:
        return Choice("fused", teams[0])
    timings = Timings(config, device, fits)
    rates = {candidate: timings.on_card(candidate) for candidate in candidates}
    best = max(rates, key=rates.__getitem__)
    on_cores = timings.on_cores()
    if on_cores > rates[best]:
        notices.append(
            f"This machine's {cores()} core(s) would be quicker than {device}: they were timed at {on_cores:,.0f} "
            f"agent-steps a second, and the card at {rates[best]:,.0f}. Use --device cpu, or more agents."
        )
    return Choice(best.backend, best.team, tuple(notices))


class Timings:
    """Agent-steps a second. Each figure is remembered for its hardware, and populations within a factor of two."""

    def __init__(self, config: Config, device: torch.device, fits: int) -> None:
        self.config = config
        self.device = device
        env, agent = config.build(0, 1, None)
        state = state_of(env, agent)
        most = max(MOST_TIMED_BYTES // sum(tensor.nbytes for tensor in state.values()), 1)
        agents = min(config.run.chunk or config.run.agents, config.run.agents, most)
        self.agents = max(min(agents, fits), 1)
        # Whole numbers and names, such as a depth of planning, decide how much work a step is. Rates do not.
        settings = {key: value for key, value in config.model if isinstance(value, int | str)}
        shapes = [tuple(tensor.shape) for tensor in state.values()]
        self.subject = Source.of(env, agent).name(), shapes, settings, (agents - 1).bit_length()

    @functools.cached_property
    def sample(self) -> tuple[Env, Agent]:
        return timing.endless_sample(self.config, self.agents)

    def on_card(self, candidate: Candidate) -> float:
        hardware = torch.cuda.get_device_name(self.device), candidate
        try:
            return self._remembered(
                hardware, str(candidate), lambda: timing.on_card(*self.sample, self.device, candidate)
            )
        except torch.OutOfMemoryError:
            return 0.0

    def on_cores(self) -> float:
        measure = functools.partial(timing.on_cores, self.config, self.agents, "fused")
        return self._remembered((get_host_cpu_name(), cores()), "on the CPU's cores", measure)

    def _remembered(self, hardware: object, label: str, measure: Callable[[], float]) -> float:
        def announced() -> float:
            notify(f"Timing {self.config.model_name} for a population of this size, once: {label}.")
            return measure()

        return disk.measured(cache.name_for((self.subject, hardware), "timed"), announced)
