"""Each agent's way through the phases of a protocol, kept in tensors."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from torchsr.core.errors import UserError
from torchsr.core.indexing import take
from torchsr.core.phases import Phase as Phase
from torchsr.core.population import Population
from torchsr.core.settings import MAX_COUNT, Count, inherited
from torchsr.core.sweep import values_of

CHOOSE, EXPLORE, REST, DONE = range(4)  # what an agent does in a phase; it moves in the first two
NEVER = 2**62

# The bits of an episode's verdict.
JUDGED = 1
CORRECT = 2
MET = 4  # it met its phase's criterion
EXTRA = 8  # it was forced, and does not count towards its phase's episodes


class Episode(NamedTuple):
    """The episode that each agent finished on a step."""

    steps: Int[Tensor, " agent"]
    """Zero where none finished."""
    total_reward: Float[Tensor, " agent"]
    phase: Int[Tensor, " agent"]


def _steps_to_tests(protocol: Sequence[Phase], first_tests: Sequence[bool]) -> list[int]:
    """Return, for each phase and the added one, the fewest steps from its end to the beginning of a test."""
    ahead = [NEVER, NEVER]  # for the added phase and the last, and then backwards
    for number in range(len(protocol) - 1, 0, -1):
        phase = protocol[number]
        criterion = phase.criterion_to_meet
        limits = (phase.steps, phase.episodes, criterion and criterion.of)
        shortest = min((min(values_of(limit)) for limit in limits if limit), default=1)
        ahead.append(0 if first_tests[number] else ahead[-1] + shortest)
    return ahead[::-1]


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
    criteria: Int[Tensor, "phase 2"]  # so many correct, of so many; 0 of 0 where there is none
    phase_judged: Int[Tensor, " agent"]  # the episodes that a criterion has looked at in this phase
    phase_extras: Int[Tensor, " agent"]  # those that did not count towards the phase's episodes
    recent: Int[Tensor, " agent"]  # a bit for each judged episode, set if it was correct; the newest is the lowest
    first_tests: Bool[Tensor, " phase"]  # the phases without learning that follow one with it
    test_ahead: Int[Tensor, " phase"]  # the fewest steps from a phase's end to the next of those
    verdict: Int[Tensor, " agent"]  # on the episode that the last step ended

    def __init__(self, protocol: Sequence[Phase], max_steps: Count | None, population: Population) -> None:
        super().__init__()
        if any(inherited(phase, Phase, "repeat") for phase in protocol):
            raise UserError("a phase with repeat must first be written out, as make_env and train do.")
        criteria = [phase.criterion_to_meet for phase in protocol]
        self.explores = any(phase.explore for phase in protocol)
        self.window = max((criterion.of for criterion in criteria if criterion), default=0)
        self.judges = self.window > 0
        """Whether episodes are marked as correct or not. A world whose trials can go wrong sets this too."""
        self.pays_at_the_end = False
        """Whether only the last move of an episode can pay, so that its end says when. A world that knows sets this."""
        self.rests = any(phase.rest for phase in protocol)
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
        wanted = [(criterion.correct, criterion.of) if criterion else (0, 0) for criterion in [*criteria, None]]
        self.register_buffer("criteria", torch.tensor(wanted), persistent=False)
        for counter in ("phase_judged", "phase_extras", "recent"):
            self.register_buffer(counter, torch.zeros(population.size, dtype=torch.int64))
        self.register_buffer("verdict", torch.zeros(population.size, dtype=torch.int32), persistent=False)
        first_tests = [False, *(one.learn and not other.learn for one, other in pairwise(protocol)), False]
        self.has_tests = any(first_tests)
        self.register_buffer("first_tests", torch.tensor(first_tests), persistent=False)
        self.register_buffer("test_ahead", torch.tensor(_steps_to_tests(protocol, first_tests)), persistent=False)

    def begins_a_test(self) -> Bool[Tensor, " agent"]:
        """Return who has just gone from a phase with learning to one without."""
        return self.first_tests.index_select(0, self.phase) & (self.phase_steps == 0)

    def fewest_steps_to_a_test(self) -> int:
        """Return how soon that can next happen to any agent. An episode takes at least one step."""
        step_limit, episode_limit, _ = take(self.limits, self.phase).unbind(1)
        window = self.criteria.index_select(0, self.phase)[:, 1]
        left = torch.minimum(step_limit - self.phase_steps, episode_limit - self.phase_episodes + self.phase_extras)
        left = torch.where(window > 0, left.minimum(window - self.phase_judged), left).clamp(1, MAX_COUNT)
        return int((left + self.test_ahead.index_select(0, self.phase)).min())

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
        self,
        reward: Float[Tensor, " agent"],
        terminated: Bool[Tensor, " agent"],
        correct: Bool[Tensor, " agent"] | None = None,
        kind: Int[Tensor, " agent"] | None = None,
    ) -> tuple[Episode, Bool[Tensor, " agent"]]:
        """Count one step. Return the episodes that ended, and who starts afresh. A phase's end cuts its episode.

        ``correct`` judges an episode that ends now. By default, one is correct if its return is above 0. ``kind`` is
        ``JUDGED``, as by default, or ``EXTRA`` or 0. An episode that the phase's end cuts is never judged.
        """
        mode = self.mode()
        alive, moving = mode != DONE, mode < REST
        step_limit, episode_limit, max_steps = take(self.limits, self.phase).unbind(1)
        steps, total = self.episode_steps + moving, self.episode_reward + reward
        phase_steps = self.phase_steps + alive
        out_of_steps = phase_steps >= step_limit
        complete = moving & (terminated | (steps >= max_steps))
        ended = complete | (moving & out_of_steps)
        phase_episodes = self.phase_episodes + ended
        if self.judges:
            kind = complete * (JUDGED if kind is None else kind)
            met = self._judge(total > 0 if correct is None else correct, kind)
            phase_over = out_of_steps | met | (phase_episodes - self.phase_extras >= episode_limit)
            self.phase_judged.masked_fill_(phase_over, 0)
            self.phase_extras.masked_fill_(phase_over, 0)
        else:
            phase_over = out_of_steps | (phase_episodes >= episode_limit)
        episode = Episode(steps * ended, total.float(), self.phase.clone())

        self.time.add_(alive)
        self.phase.add_(phase_over)
        self.phase_steps.copy_(phase_steps.masked_fill(phase_over, 0))
        self.phase_episodes.copy_(phase_episodes.masked_fill(phase_over, 0))
        self.episode_steps.copy_(steps.masked_fill(ended, 0))
        self.episode_reward.copy_(total.masked_fill(ended, 0))
        return episode, ended | phase_over

    def _judge(self, correct: Bool[Tensor, " agent"], kind: Int[Tensor, " agent"]) -> Bool[Tensor, " agent"]:
        """Give the verdicts, and return who has met the criterion. That takes a whole window within the phase."""
        judged = kind == JUDGED
        correct = correct & judged
        met = torch.zeros_like(judged)
        if self.window:
            needed, window = self.criteria.index_select(0, self.phase).unbind(1)
            watched = judged & (window > 0)
            recent = (2 * self.recent + correct) & ((torch.ones_like(window) << window) - 1)
            count = ((recent[:, None] >> torch.arange(self.window, device=recent.device)) & 1).sum(1)
            self.phase_judged.add_(watched)
            self.phase_extras.add_(kind == EXTRA)
            met = watched & (self.phase_judged >= window) & (count >= needed)
            self.recent.copy_(torch.where(watched, recent, self.recent))
        self.verdict.copy_(kind + CORRECT * correct + MET * met)
        return met
