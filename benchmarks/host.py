"""What the training loop costs the host, between two launches and beside one."""

import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from torchsr.benchmarks.harness import MAZE, Figure, Machine
from torchsr.core.env import Env
from torchsr.core.roles import Agent
from torchsr.trainers.config.resolve import resolve
from torchsr.trainers.config.sources import gather
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.train.backends.runner import Episodes, Runner, joined
from torchsr.trainers.train.bookkeeping import Bookkeeper
from torchsr.trainers.train.loop import Trainer
from torchsr.trainers.train.plan import make_plan

AGENTS, STEPS = 4096, 60_000
WARM_STEPS = 15_000  # by when the agents have learned the maze, and an episode takes about 21 steps


class _TimedTrainer(Trainer):
    """Adds up the seconds of each kind of work on the blocks after ``WARM_STEPS``."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.seconds: dict[str, float] = defaultdict(float)
        self.episodes = Counter[str]()
        self.last_blocks: list[Episodes] = []

    def _picture_is_due(self, clock: int, block: int) -> bool:
        return False  # a run draws a handful, however many episodes it has

    def _advance(self, chunk: Progress, env: Env, agent: Agent, runner: Runner, books: Bookkeeper) -> None:
        advance = runner.advance
        jobs = books.jobs
        returned = 0.0
        returned_on_clock = 0.0

        def timed_advance(now: int, until: int) -> Episodes:
            nonlocal returned, returned_on_clock
            if self.last_blocks:
                self.seconds["between"] += time.thread_time() - returned
                self.seconds["idle"] += time.perf_counter() - returned_on_clock
                self.episodes.update(dict.fromkeys(("between", "idle"), int(self.last_blocks[-1].counts.sum())))
            episodes = advance(now, until)
            self.episodes["all"] += int(episodes.counts.sum())
            if now >= WARM_STEPS:
                self.last_blocks = [*self.last_blocks[-1:], episodes]
            returned = time.thread_time()
            returned_on_clock = time.perf_counter()
            return episodes

        def timed_job(name: str, job: Callable[[], None], count: int) -> Callable[[], None]:
            def run() -> None:
                began = time.thread_time()
                job()
                self.seconds[name] += time.thread_time() - began
                self.episodes[name] += count

            return run

        def timed_jobs(episodes: Episodes, clock: int, scalars: dict[str, float]) -> dict[str, Callable[[], None]]:
            plain = jobs(episodes, clock, scalars)
            if not self.last_blocks:
                return plain
            return {name: timed_job(name, job, int(episodes.counts.sum())) for name, job in plain.items()}

        runner.advance = timed_advance  # type: ignore[method-assign]
        books.jobs = timed_jobs  # type: ignore[method-assign]
        super()._advance(chunk, env, agent, runner, books)

    def _export(self) -> float:
        self.seconds["export"] = super()._export()
        self.episodes["export"] = self.episodes["all"]
        return self.seconds["export"]

    def nanoseconds(self, work: str) -> float:
        return 1e9 * self.seconds[work] / self.episodes[work]


def _joining_nanoseconds(blocks: list[Episodes]) -> float:
    joined(blocks).join()  # which compiles
    began = time.thread_time()
    count = len(joined(blocks).records)
    return 1e9 * (time.thread_time() - began) / count


def host(machine: Machine) -> Iterator[Figure]:
    """The host's work on each episode of 4,096 sr-td agents."""
    run = {"model": "sr-td", "env": MAZE, "agents": AGENTS, "steps": STEPS, "device": machine.device}
    run["threads"] = max(machine.threads, 2)  # a run that is held to one thread overlaps nothing
    config = resolve(gather([run], {"log.checkpoint": False}))
    plan = make_plan(config)
    with tempfile.TemporaryDirectory() as folder:
        trainer = _TimedTrainer(config.with_run(chunk=plan.chunk), plan, Path(folder))
        trainer.run(lambda *_: None, lambda _: None)
    yield Figure("between two launches", trainer.nanoseconds("between"), "ns", at_most=5)
    yield Figure("the same on the clock, with any waiting", trainer.nanoseconds("idle"), "ns")
    yield Figure("beside a launch: curves and TensorBoard", trainer.nanoseconds("curves"), "ns")
    yield Figure("beside a launch: results by trial", trainer.nanoseconds("trials"), "ns")
    yield Figure("beside a launch: the journal", trainer.nanoseconds("journal"), "ns")
    yield Figure("beside a launch: joining a block's parts", _joining_nanoseconds(trainer.last_blocks), "ns")
    yield Figure("after the last launch: episodes.csv", trainer.nanoseconds("export"), "ns")
