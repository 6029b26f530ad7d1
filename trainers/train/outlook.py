"""How long a training run has to go."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from torchsr.core.schedule import NEVER, Schedule
from torchsr.trainers.forecast import Forecast, Stopwatch
from torchsr.trainers.store.checkpoint import Progress

SAMPLE_AGENTS = 256


def steps_left(schedule: Schedule, steps: int | None, episode_length: float) -> float:
    """Return the steps that an agent has before it, on average, if episodes keep their length."""
    limits, phase, time, phase_steps, phase_episodes = (
        tensor[:SAMPLE_AGENTS].cpu().double()
        for tensor in (schedule.limits, schedule.phase, schedule.time, schedule.phase_steps, schedule.phase_episodes)
    )
    ahead = torch.arange(limits.shape[1] - 1) - phase[:, None]  # the last phase is the standing still
    by_steps = limits[:, :-1, 0] - (ahead == 0) * phase_steps[:, None]
    by_episodes = (limits[:, :-1, 1] - (ahead == 0) * phase_episodes[:, None]) * episode_length
    left = torch.where(ahead >= 0, by_steps.minimum(by_episodes), 0).sum(1)
    return float(left.minimum((steps or NEVER) - time).mean())


class Outlook:
    """Forecasts the time of one rank's chunks, which it takes in order."""

    def __init__(self, label: str, steps: int | None, chunks: Sequence[Progress], say: Callable[[str], None]) -> None:
        self.steps, self.chunks, self.stopwatch = steps, chunks, Stopwatch()
        self.training = Forecast(label, self.stopwatch, say)
        self.preparation = Forecast(f"{label}, learning maps", self.stopwatch, say)
        self.done, self.built, self.build_seconds, self.episode_length = 0, 0, 0.0, math.inf
        self.steps_ahead = 0.0
        """Of all agents together, once that is known."""

    def _after(self, chunk: Progress) -> list[Progress]:
        return [other for other in self.chunks if other.first > chunk.first and not other.over]

    @contextmanager
    def building(self) -> Iterator[None]:
        began = self.stopwatch()
        yield
        self.built, self.build_seconds = self.built + 1, self.stopwatch() - began

    def note_preparation(self, chunk: Progress, share: float) -> None:
        if not self.built:  # after that, it is a part of the whole run's forecast
            self.preparation.note(share, 1 - share + sum(not other.clock for other in self._after(chunk)))

    def note_block(
        self, chunk: Progress, schedule: Schedule, agent_steps: int, episode_length: float, periods: Sequence[int]
    ) -> None:
        """Note a block of steps. ``periods`` are those of the agent's periodic work, which the pace must include."""
        self.done += agent_steps
        if math.isfinite(episode_length):
            self.episode_length = episode_length
        left = steps_left(schedule, self.steps, self.episode_length)
        if left > NEVER / 2 / SAMPLE_AGENTS:  # the end waits for episodes, and none has ended
            return
        life, later = float(schedule.time.double().mean()) + left, self._after(chunk)
        period = max((period for period in periods if 2 * period <= life), default=1)
        self.steps_ahead = chunk.size * left + sum(other.size * max(life - other.clock, 0) for other in later)
        self.training.note(
            self.done,
            self.steps_ahead,
            sample=chunk.size * (period - 1),
            besides=self.build_seconds * len(later) * (self.built == 1),  # later, the pace includes the building
        )
