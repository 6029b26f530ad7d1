"""What ``make gpu-check`` checks and times. Each function is a job, as in ``jobs.py``."""

import copy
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
from torchsr.core.backend import without_kernel
from torchsr.core.threads import torch_threads
from torchsr.cscg import scan
from torchsr.cscg.model import CSCG
from torchsr.cscg.walk import Walk
from torchsr.trainers.config import registry
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.console import notify
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import trial
from torchsr.trainers.train.backends.stepped import SteppedRunner
from torchsr.trainers.train.command import train

POPULATIONS = (1024, 4096, 16_384, 65_536, 262_144)
SECONDS = 1.5  # of each timing
LONGEST_PERIOD = 500
JAX_STEPS, CHECK_AGENTS, CHECK_STEPS, EM_ROWS = 500, 12, 40, 50_000
# The agents on the card and on one core. Learning beforehand is not timed, so it is cut short.
TABULAR_AGENTS, AGENTS = (16_384, 16), {"active-inference": (1024, 64), "ddc": (256, 2), "dhtm": (512, 2)}
AGENTS |= dict.fromkeys(("cscg", "lstm", "rwkv", "flat-active-inference"), (64, 4))
BRIEF: dict[str, dict[str, Any]] = {
    "ddc": {"model.cycles": 1},
    "active-inference": {"model.maps": 1, "model.space_tries": 1, "model.space_steps": 10_000},
}


def _config(model: str, device: str, agents: int) -> Config:
    run = {"model": model, "env": registry.usual_world(model), "device": device, "agents": agents}
    return resolve(gather([run | {"threads": 1, "steps": 1 << 40}], BRIEF.get(model, {})))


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


def model(name: str, device: str) -> Iterator[Figure | str]:
    """Check a model against the CPU, and time it on the device and on one core.

    Its kernel or graph is checked beside its Module on the way, or else the backend is not the one expected.
    """
    many, few = AGENTS.get(name, TABULAR_AGENTS)
    on_cpu, on_device = _config(name, "cpu", few), _config(name, device, many)
    with torch_threads(1):
        _modules_agree(on_cpu, device)
    yield _holds("the Module agrees with the CPU", True)
    fused = not without_kernel(on_cpu.env_class, on_cpu.model_class, on_cpu.model.beyond_kernel())
    with warmed_up(on_cpu.with_run(backend="fused" if fused else "torch")) as core, warmed_up(on_device) as card:
        fused = fused and not on_device.model_class.bound_by_products
        passed = card.runner.backend == "fused" if fused else getattr(card.runner, "captures", False)
        yield _holds(f"the {'kernel' if fused else 'captured graph'} agrees with the Module", passed)
        for steps in (card, core):
            steps.pass_periods(LONGEST_PERIOD)
        yield ALONE
        there, here = card.time(SECONDS), core.time(SECONDS)
    yield Figure(f"{card.agents:,} agents, {there.backend}", there.rate, RATE)
    yield Figure(f"one core, {here.backend}", here.rate, RATE)
    yield Figure("device / one core", there.rate / here.rate, "×", at_least=1)


def population(backend: str, device: str) -> Iterator[Figure | str]:
    """Time ``sr-td`` in the 10×10 maze at each size."""
    run = {"env": MAZE, "device": device, "backend": backend, "threads": 1, "steps": 1 << 40}
    configs = [resolve(gather([run | {"agents": agents}], {"log.checkpoint": False})) for agents in POPULATIONS]
    for config in configs if backend == "compiled" else configs[:1]:  # what is compiled stays in its cache
        with warmed_up(config):
            pass
    yield ALONE
    for config in configs:
        with warmed_up(config) as steps:
            timing, agents = steps.time(SECONDS), steps.agents
        del steps
        if timing.backend != backend:
            raise RuntimeError(f"it ran as {timing.backend}")
        yield Figure(f"{agents:,} agents", timing.rate, RATE)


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
    options: dict[str, Any] = {"env": MAZE, "agents": 3000, "threads": 1, "progress": False, "set": {"chunk": 2500}}
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        for steps, where in ((300, "cpu"), (2700, device), (3000, "cpu")):
            moved = train(**options, steps=steps, device=where, out=one, resume=True)
        same = np.array_equal(moved.episodes(), train(**options, steps=3000, out=other).episodes())
    yield _holds("the episodes are the CPU's, bit for bit", same)


def em(device: str) -> Iterator[Figure | str]:
    """Check the blocked scan against the CPU's kernels, and time both beside the estimates that choose between them."""
    room = room_walk(0, EM_ROWS, 6, 8, 4)
    walk, restarts, clones = Walk(room.colours, room.actions), 16, 20
    host = CSCG(4, 4, clones, agents=restarts, threads=1)
    card = copy.deepcopy(host).to(device)
    bits = [graph.em(walk, 2).cpu() for graph in (host, card)]
    yield Figure("largest difference in bits per step", float((bits[0] - bits[1]).abs().max()), at_most=1e-4)
    yield ALONE
    estimates = scan.host_seconds(restarts, len(walk), clones, 1), scan.scan_seconds(restarts, len(walk), clones)
    for name, graph, estimate in zip(("one core", "device"), (host, card), estimates, strict=True):
        began = time.perf_counter()
        graph.em(walk, 3).cpu()
        seconds = (time.perf_counter() - began) / 3
        yield Figure(name, restarts * len(walk) / seconds, "steps/s")
        yield Figure(f"{name}: measured time / estimate", seconds / estimate, "×")
