"""Saying how long a job will take."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event

LONG_SECONDS = 30.0  # of a shorter wait, nothing is said
SAMPLE_SECONDS = 3.0
REVISION = 1.5  # a forecast is replaced once it is wrong by this factor


def duration_text(seconds: float) -> str:
    """Keep about two digits: a forecast has no more."""
    for unit, length, least in (("days", 86_400, 2), ("hours", 3600, 1.5), ("minutes", 60, 1.5)):
        if (count := seconds / length) >= least:
            return f"{round(count, 1 if count < 10 else 0):,g} {unit}"
    return f"{seconds:.0f} seconds"


class Stopwatch:
    """Seconds of work. They leave out numba's compiling, and whatever is done while it is paused."""

    def __init__(self) -> None:
        self.compiling, self.left_out = event.TimingListener(), 0.0

    def __call__(self) -> float:
        return time.perf_counter() - self.left_out - (self.compiling.duration if self.compiling.done else 0.0)

    @contextmanager
    def running(self) -> Iterator[None]:
        with event.install_listener("numba:compiler_lock", self.compiling):
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = self()
        yield
        self.left_out += self() - began


class Forecast:
    """Takes the pace from its first note on, so what came before, such as compiling, does not count."""

    def __init__(self, label: str, clock: Callable[[], float], say: Callable[[str], None]) -> None:
        self.label, self.clock, self.say = label, clock, say
        self.first: tuple[float, float] | None = None  # the time, and the work done by then
        self.end: float | None = None  # as last announced

    def note(self, done: float, left: float, *, sample: float = 0, besides: float = 0) -> None:
        """Note the work done and left, in any one unit.

        The pace is known once a ``sample`` of work has been timed. ``besides`` is the seconds of other work to come.
        """
        now = self.clock()
        self.first = self.first or (now, done)
        seconds, timed = now - self.first[0], done - self.first[1]
        if seconds < SAMPLE_SECONDS or timed <= 0 or timed < sample:
            return
        wait = left * seconds / timed + besides
        shorter, longer = sorted((wait, 0.0 if self.end is None else max(self.end - now, 0.0)))
        if wait >= SAMPLE_SECONDS and longer - shorter >= LONG_SECONDS and longer >= REVISION * shorter:
            self.say(f"{self.label}: expected time left: {'now ' * (self.end is not None)}about {duration_text(wait)}.")
            self.end = now + wait
