"""The recorded choices whose rewards vary."""

from typing import NamedTuple

import numpy as np

from torchsr.fit.data import Choices, Cohort

RADIX = 1009  # of the number that stands for a trial's states so far; it may wrap


def histories_of(choices: Choices) -> np.ndarray:
    """Return, for each choice, a number that stands for the states of its trial so far."""
    histories = choices.state + 1
    steps = np.flatnonzero(choices.first)
    goes_on = np.append(~choices.first[1:], False)
    while len(steps := steps[goes_on[steps]] + 1):
        histories[steps] += histories[steps - 1] * RADIX
    return histories


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Number the distinct rows of some columns from 0."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + own, return_inverse=True)[1]
    return numbers


def varying_steps(choices: Choices) -> np.ndarray:
    """Return the choices that end a trial, and those of a move whose reward is not always the same."""
    moves = numbered(choices.state, choices.action, choices.after)
    one_reward = np.zeros(moves.max() + 1)
    one_reward[moves] = choices.reward
    varies = np.bincount(moves, (choices.reward != one_reward[moves]) | choices.ends) > 0
    return np.flatnonzero(varies[moves])


class Tries(NamedTuple):
    """An *option* is an action in a context, with the state that it led to. The first five have an entry per try."""

    step: np.ndarray
    """The place among all choices."""
    session: np.ndarray
    time: np.ndarray
    """The place among the session's choices."""
    option: np.ndarray
    reward: np.ndarray
    firsts: np.ndarray
    """Where each session's choices begin, and then their number."""
    options: int

    @classmethod
    def of(cls, cohort: Cohort, steps: np.ndarray, contexts: np.ndarray) -> "Tries":
        choices = cohort.choices
        firsts = cohort.sessions()[0].firsts
        session = firsts.searchsorted(steps, "right") - 1
        option = numbered(contexts[steps], choices.action[steps], choices.after[steps])
        options = int(option.max(initial=-1)) + 1
        return cls(steps, session, steps - firsts[session], option, choices.reward[steps], firsts, options)

    def times_of_choices(self) -> np.ndarray:
        """Return the ``time`` of every choice, whether its reward varies or not."""
        return np.asarray(np.arange(self.firsts[-1]) - self.firsts[:-1].repeat(np.diff(self.firsts)))

    def sample(self, most: int) -> "Tries":
        """Return about so many tries at most, of sessions from all over the data."""
        stride = -(-len(self.step) // most)
        kept = np.flatnonzero(self.session % stride == self.session[0] % stride)[: 2 * most]
        columns = ("step", "session", "time", "option", "reward")
        return self._replace(**{name: getattr(self, name)[kept] for name in columns})

    def waits(self) -> np.ndarray:
        """Return how many choices ago its session last tried each try's option, or else began."""
        order = np.lexsort((self.time, self.option, self.session))
        again = (np.diff(self.option[order], prepend=-1) == 0) & (np.diff(self.session[order], prepend=-1) == 0)
        waits = self.time + 1
        waits[order[again]] = np.diff(self.time[order], prepend=0)[again]
        return np.asarray(waits)

    def last_waits(self) -> np.ndarray:
        """Return for how many choices each option had not been tried when each session ended."""
        last = np.zeros((len(self.firsts) - 1, self.options), int)
        np.maximum.at(last, (self.session, self.option), self.time + 1)
        return np.asarray(np.diff(self.firsts)[:, None] - last).ravel()
