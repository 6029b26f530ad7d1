"""The torch and compiled backends: the Modules' own step, called eagerly or compiled and replayed as a CUDA graph."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.env import Env, interact
from torchsr.core.record import Record
from torchsr.core.roles import Agent
from torchsr.trainers.store.checkpoint import state_of
from torchsr.trainers.train.backends import graphs, trial
from torchsr.trainers.train.backends.runner import RECORD, Episodes, Runner

GRAPH_STEPS = (8, 1)  # the lengths of the graphs, which make up any block
TAPE_ENTRIES, FEWEST_ROWS, MOST_ROWS = 1 << 19, 32, 1024
TRIAL_STEPS = 24


class Step(nn.Module):
    """One step of world and agent. Finished episodes go to a tape on the device, a row per step."""

    row: Int[Tensor, " 1"]
    steps: Int[Tensor, "row agent"]
    total_reward: Float[Tensor, "row agent"]
    phase: Int[Tensor, "row agent"]
    verdict: Int[Tensor, "row agent"]

    def __init__(self, env: Env, agent: Agent, record: Record | None = None) -> None:
        super().__init__()
        self.env, self.agent, self.record = env, agent, record
        agents, device = len(env.schedule.time), env.schedule.time.device
        rows = min(max(TAPE_ENTRIES // agents, FEWEST_ROWS), MOST_ROWS)
        self.register_buffer("row", torch.zeros(1, dtype=torch.int64, device=device))
        self.taped = ("steps", "total_reward", "phase", *["verdict"] * env.schedule.judges)
        for name in self.taped:
            dtype = torch.float32 if name == "total_reward" else torch.int32
            self.register_buffer(name, torch.zeros(rows, agents, dtype=dtype, device=device))

    def forward(self) -> None:
        transition, episode = interact(self.env, self.agent)
        if self.record is not None:
            self.record.write(transition)
        for tape, value in zip((self.steps, self.total_reward, self.phase), episode, strict=True):
            tape[self.row] = value[None].to(tape.dtype)
        if self.env.schedule.judges:
            self.verdict[self.row] = self.env.schedule.verdict[None]
        self.row.add_(1)

    def rewind(self, now: int) -> Episodes:
        """Read the tape back, given the time of its first row, and empty it."""
        agent, row = self.steps[: int(self.row)].T.nonzero(as_tuple=True)
        records = np.zeros(len(row), dtype=RECORD)
        records["end"] = row.cpu().numpy() + (now + 1)
        for name in self.taped:
            records[name] = self.get_buffer(name)[row, agent].cpu().numpy()
        self.row.zero_()
        return Episodes(torch.bincount(agent, minlength=self.steps.shape[1]).int().cpu().numpy(), records)


class SteppedRunner(Runner):
    """Runs the step as a CUDA graph, compiled, or eagerly. If one way fails, it says so and takes the next."""

    def __init__(
        self, env: Env, agent: Agent, backend: str, notify: Callable[[str], None], record: Record | None = None
    ) -> None:
        super().__init__(env, agent)
        self.backend, self.notify = backend, notify
        self.module = Step(env, agent, record)
        self.longest_block = len(self.module.steps)
        self.step: Callable[[], None] = self.module.forward
        self.ready, self.captures = backend == "torch", False
        self.replays: dict[int, Callable[[], None]] = {}
        self.captured_for: list[int] | None = None
        # Freeing one large block teaches glibc to keep a step's temporaries, not to fault their pages in every time.
        np.empty(30 << 20, dtype=np.uint8)

    def _stretch(self, now: int, until: int) -> Episodes:
        if not self.ready:
            self.ready = True
            if self.time.is_cuda:
                self._compile_for_cuda()
            else:
                self._compile()
        self._take(self.step, self.captures, until - now - int(self.module.row))
        return self.module.rewind(now)

    def eagerly(self, steps: int) -> None:
        """Take a few steps as the Modules define them, with no periodic work, and keep no record."""
        self._take(self.module.forward, False, steps)
        self.module.row.zero_()

    def _take(self, step: Callable[[], None], as_graphs: bool, steps: int) -> None:
        sizes = [part.expect(steps) for part in self.periodic]
        try:
            if as_graphs and sizes != self.captured_for:
                self.replays.clear()
                self.replays, self.captured_for = graphs.capture(step, GRAPH_STEPS, self.time.device), sizes
            for length, run in self.replays.items() if as_graphs else [(1, step)]:
                repeats, steps = divmod(steps, length)
                for _ in range(repeats):
                    run()
        finally:
            for part in self.periodic:
                part.expect(None)

    @contextmanager
    def _or_else(self, notice: str) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self.notify(f"{notice} ({trial.reason(error)}).")

    def _compile(self, check: Callable[[graphs.Compiled], None] = lambda _: None) -> None:
        """Compile by taking one real step, which is also the warm-up that capture needs."""
        self.backend = "torch"
        with self._or_else("The step could not be compiled, so the torch backend runs"):
            check(compiled := graphs.compile_and_run(self.module))
            self.backend, self.step = "compiled", compiled.run

    def _compile_for_cuda(self) -> None:
        """Compile and capture, check each beside the Modules, and leave the run's state as it was."""
        env = self.module.env
        env.schedule.explores = True  # the trial forces its moves
        tried = trial.InPlace(self.module, env, state_of(env, self.module.agent), self.eagerly, TRIAL_STEPS)

        def check(compiled: graphs.Compiled) -> None:
            tried.check(compiled.source, functools.partial(self._take, compiled.run, False))
            with self._or_else("The step could not be captured as a CUDA graph, so it runs compiled without one"):
                self._take(compiled.run, True, 0)
                tried.check((compiled.source, GRAPH_STEPS), functools.partial(self._take, compiled.run, True))
                self.captures = True

        self._compile(check)
        tried.restore()
        if not self.captures:
            self.replays.clear()
