"""Each agent's way through the phases of a protocol, kept in tensors."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from jaxtyping import Bool, Float, Int
from pydantic import model_validator
from torch import Tensor, nn

from torchsr.core.indexing import take
from torchsr.core.population import Population
from torchsr.core.settings import MAX_COUNT, Count, Settings
from torchsr.core.spaces import Spaces

CHOOSE, EXPLORE, REST, DONE = range(4)  # what an agent does in a phase; it moves in the first two
NEVER = 2**62


class Phase(Settings):
    """One ``[[protocol]]`` table. A world's own subclass adds what can change in that world."""

    name: str = ""
    """A label for the reader."""
    steps: Count | None = None
    """The phase ends after this many steps."""
    episodes: Count | None = None
    """The phase ends after this many episodes. With neither limit, it lasts to the end of the run."""
    max_steps: Count | None = None
    """Cut episodes short at this length, in place of `env.max_steps`."""
    explore: bool = False
    """Replace the agent's actions by random ones."""
    rest: bool = False
    """The agent does not move. Each step it still replays or plans as much as after a move."""
    learn: bool = True
    """False makes a test phase, in which the agent acts but does not learn."""

    @model_validator(mode="after")
    def _rest_has_only_steps(self) -> Self:
        if self.rest and (self.steps is None or self.episodes is not None or self.explore):
            raise ValueError("a phase with rest = true needs steps, and takes neither episodes nor explore")
        return self

    @property
    def endless(self) -> bool:
        return self.steps is None and self.episodes is None

    def episode_length(self, default: Count | None) -> Count | None:
        """Return the length at which this phase's episodes are cut."""
        return self.max_steps or default

    def without_effect(self, spaces: Spaces) -> dict[str, str]:
        return super().without_effect(spaces) | ({"max_steps": "the phase is one of rest"} if self.rest else {})


class Episode(NamedTuple):
    """The episode that each agent finished on a step."""

    steps: Int[Tensor, " agent"]
    """Zero where none finished."""
    total_reward: Float[Tensor, " agent"]
    phase: Int[Tensor, " agent"]


class Schedule(nn.Module):
    """Counts each agent's steps and episodes, and moves it to its next phase when it is ready.

    One phase is added after the protocol's last, in which the agent stands still for good.
    """

    limits: Int[Tensor, "agent phase 3"]  # steps in the phase, episodes in the phase, steps in an episode
    modes: Int[Tensor, " phase"]
    learning: Bool[Tensor, " phase"]
    time: Int[Tensor, " agent"]
    phase: Int[Tensor, " agent"]
    phase_steps: Int[Tensor, " agent"]
    phase_episodes: Int[Tensor, " agent"]
    episode_steps: Int[Tensor, " agent"]
    episode_reward: Float[Tensor, " agent"]

    def __init__(self, protocol: Sequence[Phase], max_steps: Count | None, population: Population) -> None:
        super().__init__()
        self.explores = any(phase.explore for phase in protocol)
        limits = [
            population.each(limit, torch.int64)
            for phase in [*protocol, Phase()]
            # An episode's length is stored in 32 bits.
            for limit in (phase.steps or NEVER, phase.episodes or NEVER, phase.episode_length(max_steps) or MAX_COUNT)
        ]
        modes = [REST if phase.rest else EXPLORE if phase.explore else CHOOSE for phase in protocol]
        self.register_buffer("limits", torch.stack(limits, 1).view(population.size, -1, 3), persistent=False)
        self.register_buffer("modes", torch.tensor([*modes, DONE]), persistent=False)
        self.register_buffer("learning", torch.tensor([*(phase.learn for phase in protocol), False]), persistent=False)
        for counter in ("time", "phase", "phase_steps", "phase_episodes", "episode_steps"):
            self.register_buffer(counter, torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("episode_reward", torch.zeros(population.size, dtype=torch.float64))

    def cut_endless(self, length: int) -> None:
        """Cut the episodes at this length in the phases where neither they nor the steps have a limit."""
        steps, _, episode_steps = self.limits.unbind(2)
        episode_steps.masked_fill_((steps == NEVER) & (episode_steps == MAX_COUNT), length)

    def mode(self) -> Int[Tensor, " agent"]:
        return self.modes.index_select(0, self.phase)

    def standing(self) -> tuple[Int[Tensor, " agent"], Bool[Tensor, " agent"], Bool[Tensor, " agent"]]:
        """Return each agent's mode, whether it moves, and whether its phase is one of learning."""
        mode = self.mode()
        return mode, mode < REST, self.learning.index_select(0, self.phase)

    def advance(
        self, reward: Float[Tensor, " agent"], terminated: Bool[Tensor, " agent"]
    ) -> tuple[Episode, Bool[Tensor, " agent"]]:
        """Count one step. Return the episodes that ended, and who starts afresh. A phase's end cuts its episode."""
        mode = self.mode()
        alive, moving = mode != DONE, mode < REST
        step_limit, episode_limit, max_steps = take(self.limits, self.phase).unbind(1)
        steps, total = self.episode_steps + moving, self.episode_reward + reward
        phase_steps = self.phase_steps + alive
        out_of_steps = phase_steps >= step_limit
        ended = moving & (terminated | out_of_steps | (steps >= max_steps))
        phase_episodes = self.phase_episodes + ended
        phase_over = out_of_steps | (phase_episodes >= episode_limit)
        episode = Episode(steps * ended, total.float(), self.phase.clone())

        self.time.add_(alive)
        self.phase.add_(phase_over)
        self.phase_steps.copy_(phase_steps.masked_fill(phase_over, 0))
        self.phase_episodes.copy_(phase_episodes.masked_fill(phase_over, 0))
        self.episode_steps.copy_(steps.masked_fill(ended, 0))
        self.episode_reward.copy_(total.masked_fill(ended, 0))
        return episode, ended | phase_over
