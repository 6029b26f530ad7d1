"""What the benchmarks share."""

import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torchsr.core.env import Env
from torchsr.trainers.config.resolve import Config, resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.metrics import windows
from torchsr.trainers.metrics.groups import Groups
from torchsr.trainers.metrics.sums import ChunkSums
from torchsr.trainers.train import stepping
from torchsr.trainers.train.backends.cuda import toolchain
from torchsr.trainers.train.backends.runner import Episodes, Runner
from torchsr.trainers.train.command import train
from torchsr.trainers.train.plan import make_plan

MAZE = "open-field"  # all 100 cells are states, so no 10×10 maze has longer rows
SHORTEST = 18


class Timing(NamedTuple):
    rate: float
    """Agent-steps per second."""
    episode_steps: float
    """The mean length of an episode in the run's last tenth; ∞ if none ended."""
    backend: str = ""


class Figure(NamedTuple):
    """A measured number, and the bounds it should keep."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_least is None and self.at_most is None:
            return None
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )


class Steps:
    """The training loop of one chunk, with its episodes and learning curves, but no pictures and no files."""

    def __init__(self, env: Env, runner: Runner, steps: int | None) -> None:
        self.env, self.runner, self.steps, self.agents = env, runner, steps, len(env.schedule.time)
        self.sums = ChunkSums(Groups(0, self.agents), len(env.schedule.modes))
        self.standing = windows.Standing.of(env.schedule)
        self._add(runner.advance(0, 1))  # which compiles

    def _add(self, episodes: Episodes) -> None:
        before = self.standing
        self.standing = windows.Standing.of(self.env.schedule)
        self.sums.curves.add(episodes, stepping.clock(self.env))
        self.sums.windows.add(episodes, before, self.standing, self.env.schedule.rests)
        assert self.sums.trials
        self.sums.trials.add(episodes)

    def pass_periods(self, longest: int) -> None:
        """Go on until each kind of periodic work has been done once, if that is soon, since it may compile too."""
        until = max((part.period for part in self.runner.periodic if part.period <= longest), default=1)
        for episodes in stepping.blocks(self.runner, self.env, until):
            self._add(episodes)

    def time(self, seconds: float = math.inf) -> Timing:
        """Time the run's remaining steps, or as many blocks as begin within so many seconds."""
        lived, began = int(self.env.schedule.time.sum()), time.perf_counter()
        for episodes in stepping.blocks(self.runner, self.env, self.steps, min(seconds / 3, stepping.BLOCK_SECONDS)):
            self._add(episodes)
            if time.perf_counter() - began > seconds:
                break
        rate = (int(self.env.schedule.time.sum()) - lived) / (time.perf_counter() - began)
        metrics = windows.known(windows.metrics(self.sums.windows.sums, self.agents, stepping.clock(self.env)), 0)
        return Timing(rate, metrics.get("final_steps", math.inf), self.runner.backend)


@contextmanager
def warmed_up(config: Config) -> Iterator[Steps]:
    """Yield a config's first chunk on its device, after one step."""
    plan = make_plan(config)
    with stepping.workers(plan) as pool:
        env, agent = config.build(0, plan.chunk)
        yield Steps(env, stepping.chunk_runner(config, 0, env, agent, plan, pool), config.run.steps)


@dataclass(frozen=True)
class Machine:
    device: str = "cpu"
    backend: str = "auto"
    threads: int = 1
    rounds: int = 3
    folder: Path | None = None
    """For pictures."""
    models: tuple[str, ...] = ()
    """Those in the guide, if not all the built-in ones."""
    added_models: tuple[str, ...] = ()

    def backends(self, *among: str) -> list[str]:
        """Return those of the backends that were asked for and can run on the device."""
        fuses = self.device == "cpu" or toolchain.installed()
        return [name for name in among if self.backend in ("auto", name) and (name != "fused" or fuses)]

    def time(
        self, model: str = "sr-td", *, episodes: bool = False, settings: Mapping[str, Any] | None = None, **options: Any
    ) -> Timing:
        """Time ``torchsr.train`` as a user runs it, with TensorBoard on. On a GPU, where a picture takes as long as
        millions of steps, time its loop alone."""
        options = {"env": MAZE, "device": self.device, "threads": self.threads, **options}
        log = {"log.episodes": episodes, "log.checkpoint": False, **(settings or {})}
        if options["device"] != "cpu":
            with warmed_up(resolve(gather([{"model": model, **options}], log))) as steps:
                return steps.time()
        with tempfile.TemporaryDirectory() as folder:
            results = train(model=model, set=log, out=folder, progress=False, **options).results
        return Timing(
            results["agent_steps_per_second"], results["metrics"].get("final_steps", float("inf")), results["backend"]
        )

    def best_of_rounds(self, jobs: Mapping[str, Callable[[], Timing]]) -> dict[str, Timing]:
        """Run the jobs in turn, several times over, and keep each one's fastest. Other load only ever slows a job."""
        rounds = [{name: job() for name, job in jobs.items()} for _ in range(self.rounds)]
        return {name: max(timings[name] for timings in rounds) for name in jobs}


def per_second(job: Callable[[], object], repeats: int = 1) -> Timing:
    began = time.perf_counter()
    for _ in range(repeats):
        job()
    return Timing(repeats / (time.perf_counter() - began), 0)


@contextmanager
def one_core() -> Iterator[None]:
    """Hold this thread, and those it starts, to one core where the system allows it. JAX has no switch for that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
