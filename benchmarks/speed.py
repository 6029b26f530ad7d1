"""Throughput, as ratios within one run."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

from torchsr.benchmarks.baselines import jax_population, numpy_loop
from torchsr.benchmarks.harness import SHORTEST, Figure, Machine, Timing, one_core
from torchsr.core.threads import cores
from torchsr.trainers.config import registry
from torchsr.trainers.console import notify
from torchsr.trainers.papers.dhtm.design import MEMORIES

RATE = "agent-steps/s"
CONTEST_STEPS = 12_000  # enough to learn the maze
NUMPY_STEPS = 400_000  # about as long as the other runs, so that all meet the same background load
POPULATIONS = {"torch": 4096, "compiled": 512, "fused": 2048}
TIMES_NUMPY = {"torch": 10, "compiled": 40, "fused": 200}


def contest(machine: Machine) -> Iterator[Figure]:
    """sr-td in a 10×10 maze on one core, beside numpy and JAX."""
    machine = replace(machine, threads=1)
    jobs: dict[str, Callable[[], Timing]] = {"numpy loop": partial(numpy_loop, NUMPY_STEPS)}
    jax = {f"JAX, {agents} agents": partial(jax_population, agents, CONTEST_STEPS) for agents in (16, 64, 256)}
    if not find_spec("jax"):
        notify('JAX is not installed, so it sits out. To add it: pip install ".[bench]" in the checkout.')
        jax = {}
    ours = machine.backends(*POPULATIONS)
    jobs |= jax | {
        name: partial(machine.time, backend=name, agents=POPULATIONS[name], steps=CONTEST_STEPS) for name in ours
    }
    with one_core():
        slow = {"torch": jobs.pop("torch")()} if "torch" in jobs else {}  # it takes minutes, so it gets one try
        timings = machine.best_of_rounds(jobs) | slow
    for name, timing in timings.items():
        yield Figure(name + _fallback(name, timing), timing.rate, RATE)
        yield Figure(f"{name}: late episodes", timing.episode_steps, "steps", at_most=2 * SHORTEST)
    for name in ours:
        yield Figure(
            f"{name} / numpy loop", timings[name].rate / timings["numpy loop"].rate, "×", at_least=TIMES_NUMPY[name]
        )
    if jax and "fused" in ours:
        yield Figure(
            "fused / fastest JAX", timings["fused"].rate / max(timings[name].rate for name in jax), "×", at_least=3
        )


def _fallback(asked: str, timing: Timing) -> str:
    return "" if timing.backend in ("", asked) else f" (ran as {timing.backend})"


def scaling(machine: Machine) -> Iterator[Figure]:
    """What episodes.csv, a second thread and a large population do to fused sr-td; and the time to --help."""
    base = partial(machine.time, backend="fused", agents=1024, steps=40_000, threads=1)
    jobs: dict[str, Callable[[], Timing]] = {"base": base, "csv": partial(base, episodes=True)}
    if cores() > 1:
        jobs["threads"] = partial(base, threads=2)
    rates = {
        name: timing.rate for name, timing in replace(machine, rounds=2 * machine.rounds).best_of_rounds(jobs).items()
    }
    yield Figure("1,024 agents, one thread", rates["base"], RATE)
    yield Figure("extra time with episodes.csv", 100 * (rates["base"] / rates["csv"] - 1), "%", at_most=25)
    if "threads" in rates:
        yield Figure("two threads / one", rates["threads"] / rates["base"], "×", at_least=1.7)

    def sixteen_small() -> Timing:  # as long as the large run, so that both meet the same background load
        return Timing(16 / sum(1 / base(steps=20_000).rate for _ in range(16)), 0)

    sizes = machine.best_of_rounds({"small": sixteen_small, "large": partial(base, agents=16_384, steps=20_000)})
    yield Figure("16,384 agents / 1,024", sizes["large"].rate / sizes["small"].rate, "×", at_least=0.8)
    yield Figure("torchsr --help", min(_time_help() for _ in range(5)), "s", at_most=0.3)


def _time_help() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchsr", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def models(machine: Machine) -> Iterator[Figure]:
    """Every model: the tabular ones in a 10×10 maze, and the others in their papers' worlds."""
    stepped = (512, 200) if machine.device == "cpu" else (4096, 320)
    for model in [*registry.TABULAR, "context-sr"]:
        for backend in machine.backends("fused", "compiled", "torch"):
            agents, steps = (128 if machine.device == "cpu" else 4096, 40_000) if backend == "fused" else stepped
            timing = machine.time(model, backend=backend, agents=agents, steps=steps)
            yield Figure(f"{model}, {backend}{_fallback(backend, timing)}", timing.rate, RATE)
            if backend == "fused" and model != "random":
                yield Figure(f"{model}: late episodes", timing.episode_steps, "steps", at_most=2 * SHORTEST)
    for backend in machine.backends("fused", "compiled", "torch"):
        steps = 600 if backend == "fused" else 100
        timing = machine.time("active-inference", env="w-maze", backend=backend, agents=stepped[0], steps=steps)
        yield Figure(f"active-inference, {backend}{_fallback(backend, timing)}", timing.rate, RATE)
    for backend in machine.backends("fused", "compiled", "torch"):
        steps, brief = 10_000 if backend == "fused" else 500, {"model.cycles": 1}
        timing = machine.time("ddc", env="noisy-box", backend=backend, agents=32, steps=steps, settings=brief)
        yield Figure(f"ddc, {backend}{_fallback(backend, timing)}", timing.rate, RATE)
    for model in MEMORIES:
        for backend in machine.backends("torch" if machine.device == "cpu" else "compiled"):
            timing = machine.time(model, env="pinball", backend=backend, agents=stepped[0] // 16, steps=500)
            yield Figure(f"{model}, {backend}{_fallback(backend, timing)}", timing.rate, RATE)


def population(machine: Machine) -> Iterator[Figure]:
    """sr-td by population size, on each backend."""
    sizes, steps = (
        ((1024, 4096, 16_384), 200) if machine.device == "cpu" else ((1024, 4096, 16_384, 65_536, 262_144), 1000)
    )
    for agents in sizes:
        for backend in machine.backends("torch", "compiled", "fused"):
            timing = machine.time(backend=backend, agents=agents, steps=steps * (10 if backend == "fused" else 1))
            yield Figure(f"{agents:,} agents, {backend}{_fallback(backend, timing)}", timing.rate, RATE)
