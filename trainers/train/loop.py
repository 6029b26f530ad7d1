"""The training loop: chunk by chunk, block by block, into a run folder."""

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent, periodic_parts
from torchsr.trainers.config.resolve import Config, longest_episode
from torchsr.trainers.console import notify
from torchsr.trainers.figures.formats import VECTOR
from torchsr.trainers.figures.maps import Maps, take_maps
from torchsr.trainers.metrics import curves, tallies, trial_tables, windows
from torchsr.trainers.metrics.earnings import Earnings
from torchsr.trainers.metrics.groups import Groups, pooled
from torchsr.trainers.metrics.sums import ChunkSums, RunSums
from torchsr.trainers.metrics.trials import TrialResults
from torchsr.trainers.migrations.formats import FORMAT
from torchsr.trainers.migrations.one_to_two.trials import trials_from
from torchsr.trainers.store import checkpoint, episodes_csv, expected, journal
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.checkpoint import Progress, Saved
from torchsr.trainers.store.config_toml import must_rewrite, write_stored
from torchsr.trainers.train import stepping, sweep
from torchsr.trainers.train.backends.runner import Runner
from torchsr.trainers.train.bookkeeping import Bookkeeper, Cuts, stops_for
from torchsr.trainers.train.gallery import Gallery
from torchsr.trainers.train.interrupts import Interrupted, Stop
from torchsr.trainers.train.outlook import Outlook
from torchsr.trainers.train.plan import Plan, check_episodes_fit
from torchsr.trainers.train.ranks import ALONE, Ranks
from torchsr.trainers.train.results import show_results, write_report
from torchsr.trainers.train.trajectories import write_trajectories

PICTURE_SPACING = 4  # maps go to TensorBoard each time the steps have grown by this factor
FIGURE_SECONDS = 30.0  # a model's own figures take seconds to draw, so they join the maps no more often than this
# A chunk that fills a card can take a minute to save. The next then waits, so that saving takes a tenth of the time.
SLOW_SAVE_SECONDS = 5.0
SLOW_SAVE_SPACING = 9
BLOCKS_WATCHED = 4  # a new chunk's first ones, which show how much disk its episodes will take
MOST_FETCHED_BYTES = 3 << 30  # of agents that are brought from a card to the host unasked


class Share(NamedTuple):
    """What one rank has done."""

    chunks: list[Progress]
    sums: RunSums
    signal: int


class Trainer:
    """Trains a population in a folder that has been claimed for it, from whatever checkpoints are there.

    Ranks take the chunks in turn. Rank 0 has the first, and alone writes what is not a chunk's own.
    """

    def __init__(self, config: Config, plan: Plan, folder: Path, ranks: Ranks = ALONE) -> None:
        self.config, self.plan, self.folder, self.ranks = config, plan, folder, ranks
        self.steps, self.log, self.settings = config.run.steps, config.run.log, config.settings()
        self.saved: dict[int, Saved] = {}
        self.chunks: list[Progress] = []
        self.sums = RunSums(self.settings, len(config.phases))
        self.by_trial: TrialResults | None = None
        self.maps: Maps | None = None
        self.modules: tuple[Env, Agent] | None = None  # kept if they are the whole population
        self.stop = Stop()
        self.cuts = Cuts(config)
        self.cautions: list[str] = []  # of the first chunk that has any
        self.drawn_at = math.inf

    def _find_checkpoints(self) -> None:
        for first, size in self.plan.chunks()[self.ranks.rank :: self.ranks.size]:
            if checkpoint.file_of(self.folder, first).exists():
                self.saved[first] = self._verified(first)
            self.chunks.append(self.saved[first].progress if first in self.saved else Progress(first, size))

    def _verified(self, first: int) -> Saved:
        saved = Saved(self.folder, first, self.config)
        if self.steps is not None and saved.progress.clock > self.steps:
            raise UserError(
                f"steps = {self.steps} counts in total, and {self.folder} has already run {saved.progress.clock}."
            )
        saved.verify()
        journal.verify(self.folder, saved.progress)
        return saved

    def run(self, report: Callable[..., None], forecast: Callable[[str], None]) -> dict[str, Any]:
        """Train to the end, reporting the share done and the time left; write everything, and return the results."""
        self.report = report
        self.ranks.each(self._find_checkpoints)
        self.outlook = Outlook(self.config.model_name, self.steps, self.chunks, forecast)
        with self.stop, stepping.workers(self.plan) as pool, ExitStack() as self.closing:
            self.closing.enter_context(self.outlook.stopwatch.running())
            self.ranks.first(self._open)
            shares = self.ranks.each(lambda: self._train_all(pool))
            return self.ranks.first(lambda: self._conclude(shares))

    def _open(self) -> None:
        rewrite = must_rewrite(self.folder, self.config)
        files.remove(self.folder, files.RESULTS)  # only a finished run has results
        if rewrite:
            write_stored(self.folder, self.config)
        self.board = Board(self.folder, self.chunks[0].clock)
        self.gallery = Gallery(self.board, self.folder)
        self.closing.callback(lambda: self.board.close())
        if (count := len(self.plan.chunks())) < self.ranks.size:
            notify(f"The run has {count} chunk(s), so only that many of the {self.ranks.size} ranks have work.")

    def _train_all(self, pool: Executor) -> Share:
        for chunk in self.chunks:
            if not self.stop.number:
                self._train(chunk, pool)
        return Share(self.chunks, self.sums, self.stop.number)

    def _conclude(self, shares: list[Share]) -> dict[str, Any]:
        self.chunks = sorted((chunk for share in shares for chunk in share.chunks), key=lambda chunk: chunk.first)
        self.sums.merge(share.sums for share in shares[1:])
        seconds = max(sum(chunk.seconds for chunk in share.chunks) for share in shares) + self._export()
        if len(self.sums.summaries) < len(self.chunks):
            advice = "add --resume to go on" if self.log.checkpoint else "checkpoints are off, so it cannot go on"
            number = max(share.signal for share in shares)
            raise Interrupted(f"Stopped. The run so far is in {self.folder}; {advice}.", number)
        if self.sums.trials:
            self.by_trial = TrialResults.of(self.sums.trials, self.config.phases)
            if self.settings > 1 and not self.by_trial.sweep:
                notify("The results by trial pool the sweep, as the earlier version that began this run did.")
        else:
            notify("There are no results by trial: an earlier version began this run, with log.episodes = false.")
        return self._finish(seconds)

    def _report(self, chunk: Progress, done: float) -> None:
        self.report((chunk.first // self.plan.chunk // self.ranks.size + done) / len(self.chunks))

    def _finished(self, chunk: Progress) -> bool:
        return chunk.over or chunk.clock == self.steps

    def _train(self, chunk: Progress, pool: Executor) -> None:
        saved, shown = self.saved.get(chunk.first), chunk.first == 0
        sums = self._sums_so_far(chunk)
        if shown or not self._finished(chunk):
            with self.outlook.building():
                preparing = None if saved else functools.partial(self._preparing, chunk)
                env, agent = self.config.build(chunk.first, chunk.size, preparing)
            if saved:
                saved.load(checkpoint.state_of(env, agent))
            elif shown:
                if env.remark:
                    notify(env.remark)
                self.gallery.show_preparation(agent.show_preparation())
            if not self._finished(chunk):
                if shown:
                    stepping.name_host_work(env, agent, self.plan)
                runner = stepping.chunk_runner(self.config, chunk.first, env, agent, self.plan, pool)
                with self._bookkeeper(chunk, env, sums) as books:
                    self._advance(chunk, env, agent, runner, books)
                self.plan = replace(self.plan, backend=runner.backend)  # if compiling failed, do not try again
                del runner  # which frees its memory on a card
            if not self.cautions:
                self.cautions = agent.cautions()
                for caution in self.cautions:
                    notify(f"warning: {caution}")
            if shown:
                self._picture(env, agent, chunk.clock, last=True)
                if self._finished(chunk) and not self.stop.number:
                    self.gallery.film(self.config, env, agent)
                if self._keeps_modules(chunk):
                    self.modules = env.cpu(), agent.cpu()
        if self._finished(chunk):
            self.sums.add(sums)
            self._report(chunk, 1)

    def _sums_so_far(self, chunk: Progress) -> ChunkSums:
        phases = len(self.config.phases)
        sums = ChunkSums(Groups(chunk.first, chunk.size, self.settings), phases)
        if chunk.first in self.saved:
            self.saved[chunk.first].load_sums(sums)
        if sums.trials is None and self.log.episodes:
            sums.trials = trials_from(journal.blocks(self.folder, chunk), sums.groups, phases)
        return sums

    def _keeps_modules(self, chunk: Progress) -> bool:
        """Return whether the run hands its agents over. If not, they are read from the checkpoint when asked for."""
        if chunk.size < self.plan.agents:
            return False
        if self.plan.device.type == "cpu" or not self.log.checkpoint:
            return True
        return chunk.size * self.plan.agent_bytes <= MOST_FETCHED_BYTES

    def _picture(self, env: Env, agent: Agent, clock: int, last: bool = False) -> None:
        self.maps = take_maps(env, agent)
        fresh = clock > self.board.pictured or (last and VECTOR.get())
        if clock > 1 and fresh and (last or time.perf_counter() - self.drawn_at >= FIGURE_SECONDS):
            rehearsal = stepping.rehearsal(self.config, self.plan, env, agent)
            self.gallery.show(lambda: env.make_figures(agent), clock)
            self.gallery.show(lambda: agent.make_figures(env), clock)
            self.gallery.show(lambda: agent.rehearsal_figures(rehearsal), clock)
            self.drawn_at = time.perf_counter()
        self.board.add_maps(self.maps, clock)

    def _preparing(self, chunk: Progress, share: float) -> None:
        if self.stop.number:
            raise Interrupted("Stopped before the first step; add --resume to begin again.", self.stop.number)
        self.report(share, "learning maps")
        self.outlook.note_preparation(chunk, share)

    def _bookkeeper(self, chunk: Progress, env: Env, sums: ChunkSums) -> Bookkeeper:
        if self.log.rewards and not sums.earnings and not windows.episodes_tell_all(env.schedule):
            sums.earnings = Earnings(chunk.size)
        return Bookkeeper(
            chunk,
            sums,
            env.schedule,
            stops_for(self.config, env.schedule),
            journal_folder=self.folder if self.log.episodes else None,
            board=self.board if chunk.first == 0 else None,  # the other chunks join the curves at the end
            look_for_cuts=functools.partial(self.cuts.look, longest=longest_episode(env.spaces)),
            overlap=self.plan.device.type == "cuda" or self.plan.threads > 1,
        )

    def _advance(self, chunk: Progress, env: Env, agent: Agent, runner: Runner, books: Bookkeeper) -> None:
        periods = [part.period for part in periodic_parts(agent)]
        block_seconds = min(stepping.BLOCK_SECONDS, max(self.log.checkpoint_seconds, 0.05))
        lived = int(env.schedule.time.sum())
        ticked = time.perf_counter()
        save_at = ticked + self.log.checkpoint_seconds
        chunk.tallies = tallies.totals(env, agent)
        blocks = stepping.blocks(runner, env, self.steps, block_seconds, bool(chunk.tallies), books.stops.tolist())
        for block, episodes in enumerate(blocks):
            chunk.clock = stepping.clock(env)
            chunk.over = stepping.protocol_over(env)
            chunk.backend = runner.backend
            earlier = chunk.tallies
            chunk.tallies = tallies.totals(env, agent)
            books.add(episodes, chunk.clock, tallies.since(earlier, chunk.tallies))
            last = bool(self.stop.number) or self._finished(chunk)
            if block == 0 or last:  # the first block compiles, and the last must count in the time
                books.wait()
            if chunk.first == 0 and not last and self._picture_is_due(chunk.clock, block):
                books.wait()
                with self.outlook.stopwatch.paused():  # pictures are frequent only at first
                    self._picture(env, agent, chunk.clock)
            self._report(chunk, self._share_done(chunk, env))

            agent_steps = int(env.schedule.time.sum()) - lived
            lived += agent_steps
            now = time.perf_counter()
            if block or (self._finished(chunk) and not chunk.seconds):
                chunk.timed_steps += agent_steps
                chunk.seconds += now - ticked
            ticked = now
            if block == 0:
                self.drawn_at = now
            self.outlook.note_block(chunk, env.schedule, agent_steps, books.episode_length, periods)
            if self.stop.number or self._finished(chunk):
                break
            if self.log.episodes and chunk.first not in self.saved and block < BLOCKS_WATCHED:
                check_episodes_fit(self.outlook.steps_ahead / self.outlook.episode_length, self.folder)
            if now >= save_at:
                save_at = self._save(chunk, env, agent, books)
        self._save(chunk, env, agent, books)

    def _picture_is_due(self, clock: int, block: int) -> bool:
        return clock >= PICTURE_SPACING * self.board.pictured and (block == 0 or clock > 100)

    def _share_done(self, chunk: Progress, env: Env) -> float:
        if self.steps:
            return chunk.clock / self.steps
        return float(env.schedule.phase.float().mean()) / len(self.config.phases)

    def _save(self, chunk: Progress, env: Env, agent: Agent, books: Bookkeeper) -> float:
        """Write a checkpoint, and return when the next is due."""
        books.wait()
        began = time.perf_counter()
        if self.log.checkpoint:
            journal.sync(self.folder, chunk)
            checkpoint.save(self.folder, self.config, chunk, env, agent, books.sums)
        now = time.perf_counter()
        if now - began > SLOW_SAVE_SECONDS:
            return now + max(self.log.checkpoint_seconds, SLOW_SAVE_SPACING * (now - began))
        return now + self.log.checkpoint_seconds

    def _export(self) -> float:
        """Write ``episodes.csv``; return the seconds it took."""
        if not self.log.episodes:
            return 0.0
        episodes_csv.compile_kernel()
        began = time.perf_counter()
        threads = self.plan.threads * self.ranks.local_size  # the other ranks are idle by now
        with ThreadPoolExecutor(threads) as pool:
            episodes_csv.write(self.folder, self.chunks, pool, threads, self.settings)
        if not self.log.checkpoint:
            files.remove(self.folder, expected.JOURNALS)
        return time.perf_counter() - began

    def _finish(self, seconds: float) -> dict[str, Any]:
        config, agents, clock = self.config, self.plan.agents, max(chunk.clock for chunk in self.chunks)
        whole = pooled(self.sums.windows)
        curve = curves.points([*self.sums.summaries.values()], windows.means(whole[:, 0])[windows.RATE], agents, clock)
        metrics = windows.known(windows.metrics(whole, agents, clock), 0)
        metrics |= tallies.metrics([chunk.tallies for chunk in self.chunks])
        if len(self.chunks) > 1:
            self.board.close()
            self.board = Board(self.folder, clock)
        self.board.add_points(curve[self.board.windows :])
        self.board.add_results(config, metrics, clock, own_session=not 1 < self.settings <= sweep.MOST_SESSIONS)
        show_results(self.folder, self.board, config, curve, self.sums.windows, self.by_trial, self.maps)
        if self.by_trial and trial_tables.has_phases(config.phases):
            metrics |= trial_tables.phase_metrics(self.by_trial)
        if self.log.trajectories:
            write_trajectories(config, self.plan, self.folder, clock)
        results = {
            "format": FORMAT,
            "model": config.model_name,
            "env": config.env_name,
            "agents": agents,
            "steps": clock,
            "seed": config.run.seed,
            "device": config.run.device,
            "backend": self.chunks[-1].backend,
            **({"team": self.plan.team} if self.plan.team else {}),
            "agent_steps_per_second": sum(chunk.timed_steps for chunk in self.chunks) / seconds,
            "metrics": metrics,
        }
        write_report(self.folder, config, results, self.by_trial)
        files.write_results(self.folder, results)
        return results
