"""Reward schedules: what every option would have paid at every recorded choice.

Subjects leave an option after it has failed, so its nearest recorded rewards are no fair sample of what it would have
paid. But they choose by what they have seen, and so a likelihood of the rewards needs no model of the choices (Rubin
1976). We fit several processes to the rewards, and draw the missing ones from the posterior of the best.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from torchsr.core.errors import UserError
from torchsr.fit.data import Cohort, Task
from torchsr.fit.rewards.drift import Drift, Form
from torchsr.fit.rewards.regimes import Regimes
from torchsr.fit.rewards.tries import Tries, histories_of, numbered, varying_steps

MOST_ENTRIES = 1 << 24  # of all the schedules that are drawn together
FEWEST_TRIES = 400  # fewer do not tell the processes apart
MOST_REGIMES = 8
TRIES_PER_PARAMETER = 10
FEW_REWARDS = 8  # distinct values
PLAUSIBLE = 3.0  # nats behind the best process
TOLERATED = 0.05  # a bias, in standard deviations of the rewards
VAGUE = 0.15  # a standard error, in those too
SURE = 2.5  # standard errors


class Process(Protocol):
    tries: Tries
    parameters: int
    errors: np.ndarray
    """Of its prediction of each try's reward from the earlier ones."""

    def levels(self, rng: np.random.Generator | None) -> np.ndarray:
        """Return the mean rewards as [choice, option]: a draw from their posterior, or without ``rng`` its mean."""


class Schedules(NamedTuple):
    rewards: np.ndarray
    """[draw, choice, option]"""
    options: np.ndarray
    """Each recorded choice's, or -1 if its move always pays the same."""
    by_history: bool
    """Rewards depend on the earlier states of the trial."""

    @classmethod
    def fixed(cls, choices: int) -> "Schedules":
        """Return those of a task in which no reward varies."""
        return cls(np.zeros((1, 0, 0)), np.full(choices, -1), False)


def _processes(tries: Tries) -> list[Process]:
    found: list[Process] = [Drift(tries, Form(by_option=True))]
    rng = np.random.default_rng(0)
    for shared in (False, True) if len(tries.firsts) > 2 else (False,):
        found.append(Drift(tries, Form(shared)))
        if tries.options == 2:
            found.append(Drift(tries, Form(shared, opposed=True)))
        if 2 <= tries.options <= MOST_REGIMES:
            found.append(Regimes(tries, None, shared, rng))
        for regimes in (2, 3):
            if regimes * tries.options * TRIES_PER_PARAMETER <= len(tries.step):
                found.append(Regimes(tries, regimes, shared, rng))
    return found


def _score(process: Process) -> float:
    """Return the log evidence, as the BIC has it for normal errors."""
    count = len(process.errors)
    variance = np.square(process.errors).mean() + 1e-6 * process.tries.reward.var()
    return -(count * math.log(variance) + process.parameters * math.log(count)) / 2


def _has_untried_action(cohort: Cohort, task: Task, contexts: np.ndarray) -> bool:
    choices = cohort.choices
    contexts = numbered(contexts)
    taken = np.zeros((contexts.max() + 1, task.moves.shape[2]), bool)
    taken[contexts, choices.action] = True
    some = np.unique(numbered(contexts, choices.layout), return_index=True)[1]
    return bool(((task.moves[choices.layout[some], choices.state[some]] >= 0) & ~taken[contexts[some]]).any())


def _is_vague(process: Process) -> bool:
    """A few long waits, each with a single reward to show for it, leave the mean of all rewards in doubt."""
    waits = np.append(process.tries.waits(), process.tries.last_waits())
    return bool(np.linalg.norm(waits) > VAGUE * waits.sum())


def _is_miscalibrated(process: Process) -> bool:
    """The first reward after a long wait shows how well the process fills in the rewards during that wait."""
    waits = process.tries.waits()
    weighted = waits * process.errors
    tolerated = TOLERATED * process.tries.reward.std() * waits.sum()
    return bool(abs(weighted.sum()) > max(tolerated, SURE * np.linalg.norm(weighted)))


def _are_at_odds(processes: list[Process]) -> bool:
    """Return whether they differ about the mean reward by more than the recorded rewards' own error."""
    rewards = processes[0].tries.reward
    tolerated = rewards.std() * max(TOLERATED, SURE / math.sqrt(len(rewards)))
    return len(processes) > 1 and bool(np.ptp([process.levels(None).mean() for process in processes]) > tolerated)


def _rewards_about(levels: np.ndarray, tries: Tries, rng: np.random.Generator) -> np.ndarray:
    """Return rewards that have the ``levels`` as their means, and the spread of their option's recorded rewards."""
    rewards = np.empty_like(levels)
    few = len(np.unique(tries.reward)) <= FEW_REWARDS
    order = tries.option.argsort(kind="stable")
    for option, own in enumerate(np.split(order, np.bincount(tries.option).cumsum()[:-1])):
        recorded = tries.reward[own]
        level = levels[:, option]
        if not few:
            residuals = recorded - levels[tries.step[own], option]
            rewards[:, option] = level + rng.choice(residuals - residuals.mean(), len(level))
            continue
        # A recorded reward, or else the least or the largest one, as often as it takes to reach the mean.
        possible = recorded if np.ptp(recorded) else tries.reward
        mean = recorded.mean()
        extreme = np.where(level > mean, possible.max(), possible.min())
        is_extreme = rng.random(len(level)) * np.abs(extreme - mean) < np.abs(level - mean)
        rewards[:, option] = np.where(is_extreme, extreme, rng.choice(recorded, len(level)))
    rewards[tries.step, tries.option] = tries.reward
    return rewards


class RewardModel:
    """The process that best predicts the recorded rewards."""

    def __init__(self, cohort: Cohort, task: Task) -> None:
        self.cohort = cohort
        self.process: Process | None = None
        self.by_history = False
        self.obstacle = "" if task.is_maze else self._fit(task)
        """Why the data do not show what the unchosen options would have paid. It is empty if they do."""

    def _fit(self, task: Task) -> str:
        choices = self.cohort.choices
        histories = histories_of(choices)
        steps = varying_steps(choices)
        if len(np.unique(choices.reward[steps])) > 1:
            by_state = Tries.of(self.cohort, steps, choices.state)
            by_history = Tries.of(self.cohort, steps, histories)
            if (entries := by_state.options * len(histories)) > MOST_ENTRIES:
                return f"the choices times the options are {entries:,}, and the limit is {MOST_ENTRIES:,}"
            processes = _processes(by_state)
            most_options = min(len(steps) // TRIES_PER_PARAMETER, MOST_ENTRIES // len(histories))
            if by_state.options < by_history.options <= most_options:
                processes += _processes(by_history)
            self.process = best = max(processes, key=_score)
            self.by_history = best.tries is by_history
            is_exact = best.errors.std() < TOLERATED * best.tries.reward.std()
            if not is_exact and len(steps) < FEWEST_TRIES:
                return f"they have fewer than {FEWEST_TRIES} outcomes"
            if not is_exact and _is_vague(best):
                return "the subjects seldom came back to an option that they had left"
            if _is_miscalibrated(best):
                return "after a wait, options pay otherwise than their earlier rewards predict"
            if _are_at_odds([own for own in processes if _score(own) > _score(best) - PLAUSIBLE]):
                return "the rewards fit several processes that disagree about it"
        if _has_untried_action(self.cohort, task, histories if self.by_history else choices.state):
            return "there is an option that nobody took"
        return ""

    def schedules(self, count: int, rng: np.random.Generator) -> Schedules:
        """Draw up to so many. A choice that was recorded keeps its reward."""
        if self.obstacle:
            raise UserError(f"the data do not show what unchosen options would have paid: {self.obstacle}.")
        if self.process is None:
            return Schedules.fixed(len(self.cohort.lasts))
        tries = self.process.tries
        options = np.full(tries.firsts[-1], -1)
        options[tries.step] = tries.option
        rewards = np.empty((min(count, MOST_ENTRIES // (len(options) * tries.options)), len(options), tries.options))
        for own in rewards:
            own[:] = _rewards_about(self.process.levels(rng), tries, rng)
        return Schedules(rewards, options, self.by_history)
