"""Running jobs that may crash or hang, each in a process of its own, within a deadline.

A job is a generator of figures. Jobs get ready side by side, as compiling is slow. One that yields ``ALONE`` then waits
until it has the machine to itself.
"""

import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection, wait
from typing import Any, cast

from torchsr.benchmarks.harness import Figure

ALONE, DONE = "alone", "done"
READYING_SHARE = 0.5  # of the time
LONGEST_ALONE = 100.0  # seconds, so that a job that hangs leaves time for the others

Job = Callable[[], Iterator[Figure | str]]
Outcome = tuple[str, Figure | str]
"""A job's name, with a figure or with why it stopped."""


def _work(job: Job, pipe: Connection) -> None:
    try:
        for item in job():
            pipe.send(item)
            if item == ALONE:
                pipe.recv()
        pipe.send(DONE)
    except Exception:
        pipe.send(traceback.format_exc(limit=-4))


def _listen(pipes: dict[Any, str], deadline: float, waiting: dict[Any, str]) -> Iterator[Outcome]:
    """Pass on what the jobs say until each has ended or is waiting. Those that have done neither stay in ``pipes``."""
    while pipes and (ready := wait(list(pipes), max(deadline - time.monotonic(), 0))):
        for pipe in cast(list[Connection], ready):
            try:
                item = pipe.recv()
            except (EOFError, ConnectionError):
                item = "its process died"
            name = pipes[pipe] if isinstance(item, Figure) else pipes.pop(pipe)
            if item == ALONE:
                waiting[pipe] = name
            elif item != DONE:
                yield name, item


def _wave(jobs: Mapping[str, Job], deadline: float) -> Iterator[Outcome]:
    context, processes = multiprocessing.get_context("spawn"), dict[str, Any]()
    pipes, waiting = dict[Any, str](), dict[Any, str]()

    def follow(some: dict[Any, str], until: float) -> Iterator[Outcome]:
        yield from _listen(some, until, waiting)
        for name in some.values():
            processes[name].kill()
            yield name, "it ran out of time"

    try:
        for name, job in jobs.items():
            ours, theirs = context.Pipe()
            pipes[ours], processes[name] = name, context.Process(target=_work, args=(job, theirs))
            processes[name].start()
            theirs.close()
        in_order, now = list(pipes), time.monotonic()
        yield from follow(pipes, now + READYING_SHARE * (deadline - now))
        for pipe in (pipe for pipe in in_order if pipe in waiting):
            if processes[waiting[pipe]].is_alive():
                pipe.send(None)
            yield from follow({pipe: waiting[pipe]}, min(time.monotonic() + LONGEST_ALONE, deadline))
            processes[waiting[pipe]].kill()  # its memory on the card is the next job's
            processes[waiting[pipe]].join()
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def run_jobs(jobs: Mapping[str, Job], seconds: float, at_once: int) -> Iterator[Outcome]:
    """Yield what the jobs find, as they find it. Waves of ``at_once`` jobs share the time."""
    names, deadline = list(jobs), time.monotonic() + seconds
    for first in range(0, len(names), at_once):
        now, share = time.monotonic(), min(at_once / (len(names) - first), 1)
        yield from _wave({name: jobs[name] for name in names[first : first + at_once]}, now + share * (deadline - now))
