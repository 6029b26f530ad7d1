"""Taking a learner through recorded choices."""

from typing import Any

import numpy as np

from torchsr.core.kernels.jit import inline, kernel
from torchsr.core.kernels.parts import module_of
from torchsr.fit.data import Cohort, Task
from torchsr.fit.kernels.learner import move_at, rates_in


@inline
def _note(activity: np.ndarray | None, m: Any, time: int, state: int) -> None:
    if activity is not None:
        for column in range(activity.shape[1]):
            activity[time, column] = m.matrix[state, column]


@kernel
def replay(
    m: Any,
    task: Task,
    cohort: Cohort,
    subjects: np.ndarray,
    rates: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    activity: np.ndarray | None,
) -> None:
    """For each subject and its ``Rates``, write the action values before each choice, and the errors after it.

    ``activity`` gets the last subject's rows of the successor matrix.
    """
    choices = cohort.choices
    for k in range(len(subjects)):
        p, begin, end = rates_in(rates[k]), cohort.firsts[subjects[k]], cohort.firsts[subjects[k] + 1]
        module_of(m).reset(m, p, task, choices, begin, end)
        for time in range(cohort.counts[subjects[k]]):
            step = begin + time
            module_of(m).look(m, p, task, choices.layout[step], choices.state[step], values[k, time])
            _note(activity, m, time, choices.state[step])
            errors[k, time] = module_of(m).learn(m, p, task, move_at(choices, step, cohort.lasts[step], time))
