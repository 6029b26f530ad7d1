"""The host's work on a block's episodes, which goes on while the next block is stepped."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

import numpy as np

from torchsr.core.schedule import Schedule
from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import notify
from torchsr.trainers.metrics import curves, earnings, windows
from torchsr.trainers.metrics.sums import ChunkSums
from torchsr.trainers.store import journal
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.train.backends.runner import Episodes

THREADS = 5  # one for each job, and one that joins the block's episodes and then waits for them


class Cuts:
    """Points out, once in a run, that an episode was cut because nothing else would have ended it."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.watching = config.run.steps is None

    def look(self, episodes: Episodes, longest: int) -> None:
        if not self.watching:
            return
        for number in np.unique(episodes.records["phase"][episodes.records["steps"] == longest]).tolist():
            phase = self.config.phases[number]
            if phase.steps is None and phase.episode_length(self.config.env.max_steps) is None:
                self.watching = False
                key = phase.key_in_config(number)
                notify(
                    f"warning: an episode of {key} had not ended after {longest:,} steps, so it was cut. "
                    "An agent seems to be stuck, and the means count those steps. "
                    f"Set env.max_steps or {key}.max_steps."
                )


def stops_for(config: Config, schedule: Schedule) -> np.ndarray:
    """Return the steps after which a block must end: the edges of the curves' windows, and of a comparison's."""
    if windows.episodes_tell_all(schedule):
        return np.zeros(0, dtype=np.int64)
    length = config.known_steps()
    if not (length and config.run.log.rewards):
        return curves.EDGES
    return np.union1d(curves.EDGES, np.ceil(np.linspace(0, length, earnings.WINDOWS + 1)).astype(np.int64))


class Bookkeeper:
    """Takes one chunk's blocks into its sums, its journal and the TensorBoard log.

    With ``overlap`` it works on threads of its own, at most one block behind. Whoever wants to read or write any of
    those three, or to save the chunk's progress, calls ``wait`` first.
    """

    def __init__(
        self,
        chunk: Progress,
        sums: ChunkSums,
        schedule: Schedule,
        stops: np.ndarray,
        journal_folder: Path | None,
        board: Board | None,
        look_for_cuts: Callable[[Episodes], None],
        overlap: bool,
    ) -> None:
        self.chunk = chunk
        self.sums = sums
        self.schedule = schedule
        self.stops = stops
        """The steps after which a block must end, so that each reward counts where it was paid."""
        self.standing = windows.Standing.of(schedule)
        self.journal_folder = journal_folder
        self.board = board
        self.look_for_cuts = look_for_cuts
        self.episode_length = math.inf
        """The mean in the latest block that has been taken in and had any episodes."""
        self._pool = ThreadPoolExecutor(THREADS, "bookkeeping") if overlap else None
        self._pending: Future[None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def add(self, episodes: Episodes, clock: int, scalars: dict[str, float]) -> None:
        """Take in a block that ended at ``clock``, with the scalars that TensorBoard is to show for it."""
        self.wait()
        jobs = self.jobs(episodes, clock, scalars)
        if self._pool:
            self._pending = self._pool.submit(self._side_by_side, self._pool, episodes, jobs)
        else:
            for job in jobs.values():
                job()

    def wait(self) -> None:
        """Return when every block has been taken in, or raise what went wrong with the last."""
        if self._pending:
            self._pending.result()

    def jobs(self, episodes: Episodes, clock: int, scalars: dict[str, float]) -> dict[str, Callable[[], None]]:
        """Return the work on a block. No job touches what another does."""
        before = self.standing
        after = self.standing = windows.Standing.of(self.schedule)
        jobs: dict[str, Callable[[], None]] = {
            "curves": functools.partial(self._add_to_curves, episodes, before, after, clock, scalars)
        }
        if self.sums.trials:
            jobs["trials"] = functools.partial(self.sums.trials.add, episodes)
        if self.sums.earnings:
            jobs["earnings"] = functools.partial(self.sums.earnings.add, episodes, before, after, clock in self.stops)
        if self.journal_folder:
            jobs["journal"] = functools.partial(journal.append, self.journal_folder, self.chunk, episodes)
        return jobs

    @staticmethod
    def _side_by_side(pool: ThreadPoolExecutor, episodes: Episodes, jobs: dict[str, Callable[[], None]]) -> None:
        episodes.join()
        for future in [pool.submit(job) for job in jobs.values()]:
            future.result()

    def _add_to_curves(
        self,
        episodes: Episodes,
        before: windows.Standing,
        after: windows.Standing,
        clock: int,
        scalars: dict[str, float],
    ) -> None:
        self.sums.curves.add(episodes, clock)
        self.sums.windows.add(episodes, before, after, self.schedule.rests)
        self.look_for_cuts(episodes)
        if len(episodes.records):
            self.episode_length = float(episodes.records["steps"].mean())
        if self.board:
            self.board.add_scalars(scalars, clock)
            rates = windows.means(self.sums.windows.sums.sum(1))[windows.RATE]
            closed = [self.sums.curves.closed]
            self.board.add_points(curves.points(closed, rates, self.chunk.size, clock, self.board.windows))
