"""What ``make gpu-check`` checks and times. Each function is a job, as in ``jobs.py``."""

import copy
import gc
import tempfile
import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from torchsr.benchmarks.baselines import jax_population
from torchsr.benchmarks.harness import MAZE, Figure, warmed_up
from torchsr.benchmarks.jobs import ALONE
from torchsr.benchmarks.rooms import room_walk
from torchsr.benchmarks.speed import RATE
from torchsr.core.backend import find_device, without_kernel
from torchsr.core.env import Env
from torchsr.core.kernels.team import GROUP, TEAMS
from torchsr.core.roles import Agent
from torchsr.core.threads import cores, torch_threads
from torchsr.cscg import placement
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import notify
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import timing, trial
from torchsr.trainers.train.backends.cuda import first_contact
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.backends.timing import Candidate
from torchsr.trainers.train.command import train
from torchsr.trainers.train.plan import agent_bytes

AGENTS = 4096  # for which the targets are set
POPULATIONS = (1024, AGENTS, 16_384, 65_536)
SECONDS = 1.5  # of each timing of a population
# Of the agents that are timed. All jobs hold theirs at once, and compiling a step takes several copies.
MOST_FUSED_BYTES = 4 << 30
MOST_COMPILED_BYTES = 1 << 30
JAX_STEPS = 500
CHECK_AGENTS = 12
CHECK_STEPS = 40
EM_ROWS = 50_000
TRAIN_STEPS = 40_000
CORES = "all cores"
# Learning beforehand is not what is measured, so it is cut short.
BRIEF: dict[str, dict[str, Any]] = {
    "ddc": {"model.cycles": 1},
    "active-inference": {"model.maps": 1, "model.space_tries": 1, "model.space_steps": 10_000},
}


def _config(model: str) -> Config:
    run = {"model": model, "env": registry.usual_world(model), "threads": 1, "steps": 1 << 40}
    return resolve(gather([run], BRIEF.get(model, {})))


def _has_kernel(config: Config) -> bool:
    return not without_kernel(config.env_class, config.model_class, config.model.beyond_kernel())


def _sample(config: Config, most_bytes: int) -> tuple[Env, Agent]:
    return timing.endless_sample(config, max(min(AGENTS, most_bytes // agent_bytes(config)), 1))


def _holds(name: str, true: object) -> Figure:
    return Figure(name, float(bool(true)), at_least=1)


@torch.no_grad()
def _modules_agree(config: Config, device: str) -> None:
    """Raise unless the Modules take the same forced steps on the device as on the CPU."""
    env, agent = config.build(0, CHECK_AGENTS)
    env.schedule.explores, outcomes = True, []
    for where in ("cpu", device):
        own_env, own = copy.deepcopy(env).to(where), copy.deepcopy(agent).to(where)
        take = SteppedRunner(own_env, own, "torch", notify).eagerly
        outcomes.append(trial.drive(own_env, state_of(own_env, own), take, CHECK_STEPS))
    trial.compare(*reversed(outcomes))


def _on_card(env: Env, agent: Agent, device: str, candidate: Candidate) -> Figure:
    rate = timing.on_card(env, agent, find_device(device), candidate)
    return Figure(f"{candidate}, {len(env.schedule.time):,} agents at once", rate, RATE)


def model(name: str, device: str) -> Iterator[Figure | str]:
    """Check a model's Module against the CPU and its kernel against the Module. Time each team, and all the cores."""
    config = _config(name)
    with torch_threads(1):
        _modules_agree(config, device)
    yield _holds("the Module agrees with the CPU", True)
    teams = []
    backend = "fused" if _has_kernel(config) else "torch"
    if backend == "fused":
        faults = {team: first_contact.fault(config, find_device(device), team) for team in TEAMS}
        for team, fault in faults.items():
            yield _holds(f"the team of {team} agrees with the Module{f' ({fault})' if fault else ''}", not fault)
        teams = [team for team in TEAMS if not faults[team]]
    timing.on_cores(config, 1, backend)  # which compiles
    env, agent = _sample(config, MOST_FUSED_BYTES if teams else MOST_COMPILED_BYTES)
    yield ALONE
    yield Figure(CORES, timing.on_cores(config, len(env.schedule.time), backend), RATE)
    for team in teams:
        yield _on_card(env, agent, device, Candidate("fused", team))


def compiled(name: str, device: str) -> Iterator[Figure | str]:
    """Check a model's CUDA graph against its Module, and time it."""
    env, agent = _sample(_config(name), MOST_COMPILED_BYTES)
    runner = SteppedRunner(copy.deepcopy(env).to(device), copy.deepcopy(agent).to(device), "compiled", notify)
    runner.advance(0, 1)  # what is compiled stays in its cache
    yield _holds("the captured graph agrees with the Module", runner.captures)
    del runner
    gc.collect()
    torch.cuda.empty_cache()
    yield ALONE
    yield _on_card(env, agent, device, Candidate("compiled"))


def population(candidate: Candidate, device: str) -> Iterator[Figure | str]:
    """Time ``sr-td`` in the 10×10 maze at each size, with its episodes and learning curves."""
    run = {"env": MAZE, "device": device, "threads": 1, "steps": 1 << 40, **candidate._asdict()}
    configs = [resolve(gather([run | {"agents": agents}], {"log.checkpoint": False})) for agents in POPULATIONS]
    for config in configs if candidate.backend == "compiled" else configs[:1]:  # what is compiled stays in its cache
        with warmed_up(config):
            pass
    yield ALONE
    for config in configs:
        with warmed_up(config) as steps:
            found = steps.time(SECONDS)
            agents = steps.agents
        del steps
        if found.backend != candidate.backend:
            raise RuntimeError(f"it ran as {found.backend}")
        yield Figure(f"{agents:,} agents", found.rate, RATE)


def whole_run(device: str) -> Iterator[Figure | str]:
    """Time ``train`` from its call to its last file, on the device with the backend of ``auto``, and on all cores."""

    def seconds(where: str, steps: int, **options: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            train(env=MAZE, agents=AGENTS, steps=steps, device=where, out=folder, progress=False, **options)
            return time.perf_counter() - began

    # These compile. Only a run that is alone may time its candidates, so they are told which to take.
    seconds("cpu", 1)
    seconds(device, 1, backend="compiled")
    for team in TEAMS:
        seconds(device, 1, set={"team": team})
    yield ALONE
    yield Figure("the first run, of one step, which times its candidates", seconds(device, 1), "s")
    for name, where in (("device", device), (CORES, "cpu")):
        taken = seconds(where, TRAIN_STEPS)
        yield Figure(f"{name}, {TRAIN_STEPS:,} steps of {AGENTS:,} agents", taken, "s")
        yield Figure(name, AGENTS * TRAIN_STEPS / taken, RATE)


def jax(device: str) -> Iterator[Figure | str]:
    """Time the same agent in JAX."""
    if not find_spec("jax"):
        raise RuntimeError("JAX is not installed")
    yield ALONE
    for agents in POPULATIONS:
        rates = [jax_population(agents, JAX_STEPS, torch.device(device)).rate for _ in range(2)]
        yield Figure(f"{agents:,} agents", max(rates), RATE)


def moving(device: str) -> Iterator[Figure | str]:
    """Check that a run in chunks that goes to the device and back has the episodes of one that stays on the CPU."""
    options: dict[str, Any] = {"env": MAZE, "agents": 3000, "threads": 1, "progress": False}
    options["set"] = {"chunk": 2500, "team": GROUP}
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        for steps, where in ((300, "cpu"), (2700, device), (3000, "cpu")):
            moved = train(**options, steps=steps, device=where, out=one, resume=True)
        same = np.array_equal(moved.episodes(), train(**options, steps=3000, out=other).episodes())
    yield _holds("the episodes are the CPU's, bit for bit", same)


def em(device: str) -> Iterator[Figure | str]:
    """Check the blocked scan against the CPU's kernels, and time both as ``fit graph`` does."""
    room = room_walk(0, EM_ROWS, 6, 8, 4)
    walk, restarts, clones = Walk(room.colours, room.actions), 16, 20
    host = CSCG(4, 4, clones, agents=restarts, threads=1)
    card = copy.deepcopy(host).to(device)
    bits = [graph.em(walk, 2).cpu() for graph in (host, card)]
    yield Figure("largest difference in bits per step", float((bits[0] - bits[1]).abs().max()), at_most=1e-4)
    yield ALONE
    steps = restarts * len(walk)
    yield Figure(CORES, steps / placement.host_seconds(restarts, len(walk), clones, cores()), "steps/s")
    yield Figure("device", steps / placement.scan_seconds(find_device(device), restarts, len(walk), clones), "steps/s")
