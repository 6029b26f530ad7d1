"""The host's work on a block's episodes, which goes on while the next block is stepped."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Self

import numpy as np

from torchsr.trainers.config.resolve import Config
from torchsr.trainers.console import notify
from torchsr.trainers.metrics import curves
from torchsr.trainers.metrics.trials import Trials
from torchsr.trainers.store import journal
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.checkpoint import Progress
from torchsr.trainers.train.backends.runner import Episodes

THREADS = 4  # one for each job, and one that joins the block's episodes and then waits for them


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


class Bookkeeper:
    """Takes one chunk's blocks into its curves, its results by trial, its journal and the TensorBoard log.

    With ``overlap`` it works on threads of its own, at most one block behind. Whoever wants to read or write any of
    those four, or to save the chunk's progress, calls ``wait`` first.
    """

    def __init__(
        self,
        chunk: Progress,
        curve: curves.Curves,
        trials: Trials | None,
        journal_folder: Path | None,
        board: Board | None,
        look_for_cuts: Callable[[Episodes], None],
        overlap: bool,
    ) -> None:
        self.chunk = chunk
        self.curve = curve
        self.trials = trials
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
        jobs: dict[str, Callable[[], None]] = {
            "curves": functools.partial(self._add_to_curves, episodes, clock, scalars)
        }
        if self.trials:
            jobs["trials"] = functools.partial(self.trials.add, episodes)
        if self.journal_folder:
            jobs["journal"] = functools.partial(journal.append, self.journal_folder, self.chunk, episodes)
        return jobs

    @staticmethod
    def _side_by_side(pool: ThreadPoolExecutor, episodes: Episodes, jobs: dict[str, Callable[[], None]]) -> None:
        episodes.join()
        for future in [pool.submit(job) for job in jobs.values()]:
            future.result()

    def _add_to_curves(self, episodes: Episodes, clock: int, scalars: dict[str, float]) -> None:
        self.curve.add(episodes, clock)
        self.look_for_cuts(episodes)
        if len(episodes.records):
            self.episode_length = float(episodes.records["steps"].mean())
        if self.board:
            self.board.add_scalars(scalars, clock)
            self.board.add_points(curves.points([self.curve.closed], self.chunk.size, clock, self.board.windows))
