"""The steps that a population takes, written down on its device."""

import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor, nn

from torchsr.core.env import Env
from torchsr.core.indexing import put_where
from torchsr.core.roles import Transition


class Record(nn.Module):
    """Room for the next steps of each agent. Without a move, numbered states and actions stay -1, the rest 0."""

    start: Int[Tensor, " 1"]  # the clock before the first of them
    observation: Shaped[Tensor, "agent step ..."]
    next_observation: Shaped[Tensor, "agent step ..."]
    action: Shaped[Tensor, "agent step"]
    reward: Float[Tensor, "agent step"]
    terminated: Bool[Tensor, "agent step"]
    truncated: Bool[Tensor, "agent step"]
    moved: Bool[Tensor, "agent step"]

    def __init__(self, env: Env, steps: int) -> None:
        super().__init__()
        seen, time = env.observe().state, env.schedule.time
        device = time.device
        self.register_buffer("start", time.max()[None])
        kinds = {"action": torch.float32 if env.spaces.arena else torch.int64, "reward": torch.float32}
        for name, dtype in (kinds | dict.fromkeys(("terminated", "truncated", "moved"), torch.bool)).items():
            self.register_buffer(name, torch.empty(len(time), steps, dtype=dtype, device=device))
        for name in ("observation", "next_observation"):
            self.register_buffer(name, torch.empty(len(time), steps, *seen.shape[1:], dtype=seen.dtype, device=device))
        self.clear()

    def clear(self) -> None:
        for name, tensor in self.named_buffers():
            if name != "start":
                tensor.fill_(-1 if tensor.dtype in (torch.int64, torch.int32) else 0)

    def write(self, step: Transition) -> None:
        column = (step.observation.time - self.start).clamp(0, self.moved.shape[1] - 1)
        for table, value in (
            (self.observation, step.observation.state),
            (self.next_observation, step.next_observation.state),
            (self.action, step.action),
            (self.reward, step.reward),
            (self.terminated, step.terminated),
            (self.truncated, step.truncated),
            (self.moved, step.moved),
        ):
            put_where(table, column, value.to(table.dtype), step.moved)
