"""DHTM's speed and memory at the paper's size."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import psutil
import torch
from jaxtyping import Int
from torch import Tensor

from torchsr.benchmarks.dhtm_baseline import NumpyDHTM
from torchsr.benchmarks.harness import Figure, Machine, Timing, one_core
from torchsr.core.env import interact
from torchsr.core.population import Population, tensor_bytes
from torchsr.core.spaces import Spaces
from torchsr.core.threads import torch_threads
from torchsr.dhtm.fused import follow
from torchsr.dhtm.memory import DHTM, DHTMSettings
from torchsr.successor.camera import EventCamera
from torchsr.successor.pooler import PoolerSettings, SpatialPooler
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.train.plan import agent_bytes

WORLDS, STEPS = 32, 300  # whose episodes are laid end to end: about as many steps as the paper's maze experiment
AGENTS = 8
VARIABLES, SYMBOLS, CELLS = 5, 50, 10
Stream = tuple[Int[Tensor, "step variable"], Int[Tensor, " step"]]


@torch.no_grad()
def encoded_stream(world: str) -> Stream:
    """Return what a pooler makes of a random policy's frames, and the action before each; -1 at an episode's start."""
    env, agent = resolve(gather([{"model": "random", "env": world}])).build(0, WORLDS)
    steps = [(env.moment().first, interact(env, agent)[0]) for _ in range(STEPS)]
    pixels, yes = steps[0][1].observation.state[0].numel(), torch.ones(1, dtype=torch.bool)
    camera, pooler = EventCamera(pixels, Population(1)), SpatialPooler(PoolerSettings(), pixels, Population(1))
    symbols, actions = [], []
    for k in range(WORLDS):
        for first, step in steps:
            for seen, action in [(step.observation, -1)] * int(first[k]) + [
                (step.next_observation, int(step.action[k]))
            ]:
                events = camera(seen.state[k, None], yes & (action < 0), yes)
                symbols.append(pooler(events))
                actions.append(action)
                pooler.learn(events, symbols[-1], yes)
                if len(actions) % pooler.period == 0:
                    pooler.consolidate(yes)
    return torch.cat(symbols), torch.tensor(actions)


def _new(actions: int) -> DHTM:
    return DHTM(DHTMSettings(cells=CELLS), Spaces(actions, SYMBOLS, variables=VARIABLES), Population(AGENTS))


def _fused(memory: DHTM, stream: Stream) -> float:
    """Return agent-steps per second."""
    began = time.perf_counter()
    follow(memory, stream[0].expand(AGENTS, -1, -1), stream[1].expand(AGENTS, -1))
    return AGENTS * len(stream[1]) / (time.perf_counter() - began)


def _race(machine: Machine, world: str) -> Iterator[Figure]:
    stream, segments = encoded_stream(world), {}
    actions = int(stream[1].max()) + 1

    def numpy_loop() -> Timing:
        plain = NumpyDHTM(_new(actions).parents[0].numpy(), SYMBOLS, CELLS, actions, DHTMSettings().segments)
        began = time.perf_counter()
        for symbols, action in zip(stream[0].numpy(), stream[1].tolist(), strict=True):
            plain.step(symbols, action)
        segments["numpy"] = float(plain.used)
        return Timing(len(stream[1]) / (time.perf_counter() - began), 0)

    def fused() -> Timing:
        rate = _fused(memory := _new(actions), stream)
        segments["fused"] = float(memory.segments.used.double().mean())
        return Timing(rate, 0)

    jobs: dict[str, Callable[[], Timing]] = {"numpy": numpy_loop, "fused": fused}
    timings = machine.best_of_rounds(jobs)
    for name, timing in timings.items():
        yield Figure(f"{world}: {name} observes and learns", timing.rate, "agent-steps/s")
        yield Figure(f"{world}: {name}'s segments at the end", segments[name])
    yield Figure(f"{world}: fused / numpy", timings["fused"].rate / timings["numpy"].rate, "×", at_least=20)


def _full_budget() -> Iterator[Figure]:
    """Noise fills the budget within 11,000 steps, and then grows segments as fast as anything can."""
    memory, generator, rates, resident = _new(3), torch.Generator().manual_seed(0), [], []
    for _ in range(30):
        noise = (
            torch.randint(SYMBOLS, (4000, VARIABLES), generator=generator),
            torch.randint(3, (4000,), generator=generator),
        )
        rates.append(_fused(memory, noise))
        resident.append(psutil.Process().memory_info().rss)
    yield Figure("full budget: fused observes and learns", max(rates[-5:]), "agent-steps/s")
    yield Figure(
        "full budget: time per step at 110,000 steps / 30,000", max(rates[5:10]) / max(rates[-5:]), "×", at_most=1.1
    )
    yield Figure("full budget: memory at 120,000 steps / 30,000", resident[-1] / resident[7], "×", at_most=1.01)
    yield Figure("segments of 1,024 agents", tensor_bytes(memory.segments) * 1024 / AGENTS / 1e9, "GB", at_most=4)


def dhtm(machine: Machine) -> Iterator[Figure]:
    """Fused DHTM on one core, beside one agent in numpy; then the whole agent, with its rollouts."""
    machine = replace(machine, threads=1)
    with one_core(), torch_threads(1):
        for world in ("pinball-maze", "pinball"):
            yield from _race(machine, world)
        yield from _full_budget()
        for depth in (1, 5):
            timing = machine.time("dhtm", env="pinball", agents=32, steps=6000, settings={"model.depth": depth})
            yield Figure(f"pinball: the whole agent, n = {depth}", timing.rate, "agent-steps/s")
    yield Figure("a whole agent", agent_bytes(resolve(gather([{"model": "dhtm", "env": "pinball"}]))) / 1e6, "MB")
