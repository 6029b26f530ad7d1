"""The training loop: chunk by chunk, block by block, into a run folder."""

import shutil
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchsr.core.env import Env
from torchsr.core.errors import UserError
from torchsr.core.roles import Agent
from torchsr.remapping.agent import ContextSR
from torchsr.trainers import curves, figures, filmstrip, stepping, tallies
from torchsr.trainers.config import Config
from torchsr.trainers.context_figures import draw_contexts
from torchsr.trainers.interrupts import Interrupted, Stop
from torchsr.trainers.learned_maps import show_learned_maps
from torchsr.trainers.maps import Maps, take_maps
from torchsr.trainers.plan import Plan
from torchsr.trainers.sources import FORMAT
from torchsr.trainers.store import checkpoint, episodes_csv, journal
from torchsr.trainers.store import folder as files
from torchsr.trainers.store.board import Board
from torchsr.trainers.store.checkpoint import Progress, Saved

PICTURE_SPACING = 4  # maps go to TensorBoard each time the steps have grown by this factor


class Trainer:
    """Trains a population in a folder that has been claimed for it, from whatever checkpoints are there."""

    def __init__(self, config: Config, plan: Plan, folder: Path) -> None:
        self.config, self.plan, self.folder = config, plan, folder
        self.steps, self.log = config.run.steps, config.run.log
        self.saved = {
            first: self._verified(first) for first, _ in plan.chunks() if checkpoint.file_of(folder, first).exists()
        }
        self.chunks = [
            self.saved[first].progress if first in self.saved else Progress(first, size)
            for first, size in plan.chunks()
        ]
        self.summaries: list[np.ndarray] = []
        self.maps: Maps | None = None
        self.modules: tuple[Env, Agent] | None = None  # kept if they are the whole population
        self.stop = Stop()

    def _verified(self, first: int) -> Saved:
        saved = Saved(self.folder, first, self.config)
        if self.steps is not None and saved.progress.clock > self.steps:
            raise UserError(
                f"steps = {self.steps} counts in total, and {self.folder} has already run {saved.progress.clock}."
            )
        saved.verify()
        journal.verify(self.folder, saved.progress)
        return saved

    def run(self, report: Callable[..., None]) -> dict[str, Any]:
        """Train to the end, reporting the share done; write everything, and return the results."""
        self.report = report
        with self.stop, stepping.workers(self.plan) as pool:
            (self.folder / files.RESULTS).unlink(missing_ok=True)  # only a finished run has results
            files.write_toml(self.folder, files.CONFIG, self.config.table())
            self.board = Board(self.folder, self.chunks[0].clock)
            try:
                for chunk in self.chunks:
                    if not self.stop.number:
                        self._train(chunk, pool)
                export_seconds = self._export(pool)
                if len(self.summaries) < len(self.chunks):
                    advice = (
                        "add --resume to go on" if self.log.checkpoint else "checkpoints are off, so it cannot go on"
                    )
                    raise Interrupted(f"Stopped. The run so far is in {self.folder}; {advice}.", self.stop.number)
                return self._finish(export_seconds)
            finally:
                self.board.close()

    def _finished(self, chunk: Progress) -> bool:
        return chunk.over or chunk.clock == self.steps

    def _train(self, chunk: Progress, pool: Executor) -> None:
        saved, shown = self.saved.get(chunk.first), chunk.first == 0
        curve = saved.curves() if saved else curves.Curves(chunk.size)
        if shown or not self._finished(chunk):
            env, agent = self.config.build(chunk.first, chunk.size, None if saved else self._preparing)
            if saved:
                saved.load(checkpoint.state_of(env, agent))
            elif shown:
                show_learned_maps(agent, self.board, self.folder)
            if not self._finished(chunk):
                self._advance(chunk, env, agent, curve, pool)
            if shown:
                self._picture(env, agent, chunk.clock)
                self.modules = (env, agent) if len(self.chunks) == 1 else None
        if self._finished(chunk):
            self.summaries.append(curve.summaries())
            self.report((chunk.first + chunk.size) / self.plan.agents)

    def _picture(self, env: Env, agent: Agent, clock: int) -> None:
        self.maps = take_maps(env, agent)
        if clock > max(self.board.pictured, 1) and (shots := filmstrip.film(self.config, self.plan, env, agent)):
            self._show(filmstrip.draw(shots), "predictions/episode", clock)
        if clock > max(self.board.pictured, 1) and isinstance(agent, ContextSR):
            self._show(draw_contexts(agent), "context/episodes", clock)
        self.board.add_maps(self.maps, clock)

    def _show(self, drawing: Figure, tag: str, clock: int) -> None:
        self.board.add_image(tag, figures.pixels_saved(drawing, self.folder, tag.partition("/")[0]), clock)

    def _preparing(self, share: float) -> None:
        if self.stop.number:
            raise Interrupted("Stopped before the first step; add --resume to begin again.", self.stop.number)
        self.report(share, "learning maps")

    def _advance(self, chunk: Progress, env: Env, agent: Agent, curve: curves.Curves, pool: Executor) -> None:
        def save() -> float:
            if self.log.checkpoint:
                journal.sync(self.folder, chunk)
                checkpoint.save(self.folder, self.config, chunk, env, agent, curve)
            return time.perf_counter()

        runner = stepping.make_runner(env, agent, self.plan, pool)
        every = self.log.checkpoint_seconds
        lived = int(env.schedule.time.sum())
        ticked = saved_at = time.perf_counter()
        block_seconds = min(stepping.BLOCK_SECONDS, max(every, 0.05))
        chunk.tallies = tallies.totals(env, agent)
        for block, episodes in enumerate(stepping.blocks(runner, env, self.steps, block_seconds, bool(chunk.tallies))):
            chunk.clock, chunk.over, chunk.backend = stepping.clock(env), stepping.protocol_over(env), runner.backend
            curve.add(episodes, chunk.clock)
            if self.log.episodes:
                journal.append(self.folder, chunk, episodes)
            earlier, chunk.tallies = chunk.tallies, tallies.totals(env, agent)
            if chunk.first == 0:  # the other chunks join the curves at the end
                self.board.add_scalars(tallies.since(earlier, chunk.tallies), chunk.clock)
                self.board.add_points(curves.points([curve.closed], chunk.size, chunk.clock, self.board.windows))
                if chunk.clock >= PICTURE_SPACING * self.board.pictured and (block == 0 or chunk.clock > 100):
                    self._picture(env, agent, chunk.clock)
            done = (
                chunk.clock / self.steps
                if self.steps
                else float(env.schedule.phase.float().mean()) / len(self.config.protocol)
            )
            self.report((chunk.first + done * chunk.size) / self.plan.agents)

            before, lived, now = lived, int(env.schedule.time.sum()), time.perf_counter()
            if block or (self._finished(chunk) and not chunk.seconds):  # the first block compiles
                chunk.timed_steps, chunk.seconds = chunk.timed_steps + lived - before, chunk.seconds + now - ticked
            ticked = now
            if self.stop.number or self._finished(chunk):
                break
            if now - saved_at >= every:
                saved_at = save()
        save()
        self.plan = replace(self.plan, backend=runner.backend)  # if compiling failed, do not try for every chunk

    def _export(self, pool: Executor) -> float:
        """Write ``episodes.csv``; return the seconds it took."""
        if not self.log.episodes:
            return 0.0
        episodes_csv.compile_kernel()
        began = time.perf_counter()
        episodes_csv.write(self.folder, self.chunks, pool, self.plan.threads)
        if not self.log.checkpoint:
            shutil.rmtree(self.folder / "journal", ignore_errors=True)
        return time.perf_counter() - began

    def _finish(self, export_seconds: float) -> dict[str, Any]:
        config, agents, clock = self.config, self.plan.agents, max(chunk.clock for chunk in self.chunks)
        curve = curves.points(self.summaries, agents, clock)
        metrics = curves.metrics(curve, agents) | tallies.metrics([chunk.tallies for chunk in self.chunks])
        if len(self.chunks) > 1:
            self.board.close()
            self.board = Board(self.folder, clock)
        self.board.add_points(curve[self.board.windows :])
        self.board.add_results(config, metrics, clock)
        figures.draw_run(self.folder, f"{config.model_name} in {Path(config.env_name).name}", curve, self.maps)
        seconds = sum(chunk.seconds for chunk in self.chunks) + export_seconds
        results = {
            "format": FORMAT,
            "model": config.model_name,
            "env": config.env_name,
            "agents": agents,
            "steps": clock,
            "seed": config.run.seed,
            "device": config.run.device,
            "backend": self.chunks[-1].backend,
            "agent_steps_per_second": sum(chunk.timed_steps for chunk in self.chunks) / seconds,
            "metrics": metrics,
        }
        files.write_results(self.folder, results)
        return results
