"""The torch and compiled backends: the Modules' own step, called eagerly or compiled and replayed as a CUDA graph."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from torchsr.core.env import Env, interact
from torchsr.core.roles import Agent
from torchsr.trainers.backends import graphs
from torchsr.trainers.backends.runner import RECORD, Episodes, Runner

GRAPH_STEPS = 32
TAPE_ENTRIES = 1 << 19


class Step(nn.Module):
    """One step of world and agent. Finished episodes go to a tape on the device, a row per step."""

    row: Int[Tensor, " 1"]
    steps: Int[Tensor, "row agent"]
    total_reward: Float[Tensor, "row agent"]
    phase: Int[Tensor, "row agent"]

    def __init__(self, env: Env, agent: Agent) -> None:
        super().__init__()
        self.env, self.agent = env, agent
        agents, device = len(env.schedule.time), env.schedule.time.device
        rows = GRAPH_STEPS * min(max(TAPE_ENTRIES // (agents * GRAPH_STEPS), 1), 32)
        self.register_buffer("row", torch.zeros(1, dtype=torch.int64, device=device))
        for name, dtype in (("steps", torch.int32), ("total_reward", torch.float32), ("phase", torch.int32)):
            self.register_buffer(name, torch.zeros(rows, agents, dtype=dtype, device=device))

    def forward(self) -> None:
        _, episode = interact(self.env, self.agent)
        for tape, value in zip((self.steps, self.total_reward, self.phase), episode, strict=True):
            tape[self.row] = value[None].to(tape.dtype)
        self.row.add_(1)

    def rewind(self, now: int) -> Episodes:
        """Read the tape back, given the time of its first row, and empty it."""
        agent, row = self.steps[: int(self.row)].T.nonzero(as_tuple=True)
        records = np.empty(len(row), dtype=RECORD)
        records["end"] = row.cpu().numpy() + (now + 1)
        for name in ("steps", "total_reward", "phase"):
            records[name] = self.get_buffer(name)[row, agent].cpu().numpy()
        self.row.zero_()
        return Episodes(torch.bincount(agent, minlength=self.steps.shape[1]).int().cpu().numpy(), records)


class SteppedRunner(Runner):
    """Calls the step from Python. If compiling or capture fails, it says so and carries on eagerly."""

    def __init__(self, env: Env, agent: Agent, backend: str, notify: Callable[[str], None]) -> None:
        super().__init__(env, agent)
        self.backend, self.notify = backend, notify
        self.graph_steps = 1 if self.periodic else GRAPH_STEPS  # those steps are heavy, and their stretches short
        self.module = Step(env, agent)
        self.longest_block = len(self.module.steps)
        self.step: Callable[[], None] = self.module.forward
        self.block = self._block
        self.ready = backend == "torch"
        # Freeing one large block teaches glibc to keep a step's temporaries, not to fault their pages in every time.
        np.empty(30 << 20, dtype=np.uint8)

    def _stretch(self, now: int, until: int) -> Episodes:
        if not self.ready:
            self._compile()
        blocks, singles = divmod(until - now - int(self.module.row), self.graph_steps)
        for _ in range(blocks):
            self.block()
        for _ in range(singles):
            self.step()
        return self.module.rewind(now)

    def _block(self) -> None:
        for _ in range(self.graph_steps):
            self.step()

    def _compile(self) -> None:
        """Compile by taking one real step, which is also the warm-up that capture needs."""
        self.ready = True
        try:
            self.step = graphs.compile_and_run(self.module)
            self.block = graphs.capture(self._block, self.module.row.device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            reason = (str(error).strip().splitlines() or [""])[0]
            self.notify(
                f"The step could not be compiled, so the torch backend runs ({type(error).__name__}: {reason})."
            )
            self.backend, self.step, self.block = "torch", self.module.forward, self._block
