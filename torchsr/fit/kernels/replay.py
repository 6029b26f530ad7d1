"""Following recorded choices, scoring them, and making new ones."""

import numpy as np

from torchsr.core.kernels.jit import kernel
from torchsr.fit.data import Choices, Task
from torchsr.fit.kernels.learners import learn, look_around, value
from torchsr.fit.kernels.state import Learner, start_from_open


@kernel
def replay(
    learner: Learner,
    task: Task,
    choices: Choices,
    start: int,
    stop: int,
    values: np.ndarray,
    errors: np.ndarray,
    activity: np.ndarray,
) -> None:
    """Learn from the choices before ``stop``, from ``start`` on; note the values before each, and those at ``stop``.

    Choice ``stop`` need have only its state and layout. ``activity`` gets the state's row of M, unless it is empty.
    """
    if learner.from_open and learner.marks[1] < 0 and len(choices.state):
        start_from_open(learner, task, choices.layout[0])
    learner.marks[1] = max(learner.marks[1], 0)
    for step in range(start, min(stop + 1, len(choices.state))):
        layout, state = choices.layout[step], choices.state[step]
        look_around(learner, task, layout, state)
        for action in range(values.shape[1]):
            values[step, action] = (
                value(learner, task, layout, state, action) if learner.offered[state, action] else 0.0
            )
        if step < stop:
            for column in range(activity.shape[1]):
                activity[step, column] = learner.matrix[state, column]
            action, after = choices.action[step], choices.after[step]
            errors[step] = learn(
                learner,
                task,
                layout,
                state,
                action,
                after,
                choices.reward[step],
                choices.ends[step],
                choices.first[step],
            )


@kernel
def score(
    features: np.ndarray,
    weights: np.ndarray,
    offered: np.ndarray,
    actions: np.ndarray,
    chances: np.ndarray,
    logs: np.ndarray,
) -> None:
    """Fill in the softmax of the weighted [feature, step, action] over what is offered, and the chosen one's log."""
    for step in range(len(logs)):
        top, total = -np.inf, 0.0
        for action in range(offered.shape[1]):
            logit = 0.0
            for feature in range(len(weights)):
                logit += weights[feature] * features[feature, step, action]
            chances[step, action] = logit
            top = max(top, logit) if offered[step, action] else top
        chosen = chances[step, actions[step]] - top
        for action in range(offered.shape[1]):
            below = chances[step, action] - top
            chances[step, action] = 0.0 if not offered[step, action] else np.exp(below) if below else 1.0
            total += chances[step, action]
        for action in range(offered.shape[1]):
            chances[step, action] /= total
        logs[step] = chosen - np.log(total)
