"""A model's own choices, in a subject's design."""

import numpy as np

from torchsr.fit.data import Choices
from torchsr.fit.kernels.replay import replay
from torchsr.fit.models import Model, Parameters, habits_after

NEARBY = 3  # a task that is no maze answers as it did on one of so many recorded tries before or after


def simulate(model: Model, parameters: Parameters, design: Choices, longest: int, rng: np.random.Generator) -> Choices:
    """Run the design's trials from its starts, in its mazes, for at most ``longest`` moves each."""
    task, starts = model.task, np.flatnonzero(np.diff(design.trial, prepend=-1))
    actions, room = task.moves.shape[2], len(starts) * longest + 1
    choices, weights = Choices.of(np.zeros((room, len(Choices._fields)))), model.weights(parameters).tolist()
    learners, unused = [model.learner(part, parameters) for part in model.parts], (np.empty(room), np.empty((room, 0)))
    values, noise = np.zeros((len(learners), room, actions)), rng.gumbel(size=(room, actions))
    pairs = design.state * actions + design.action
    tries = {} if model.is_maze else {pair: np.flatnonzero(pairs == pair) for pair in np.unique(pairs).tolist()}
    offered = task.moves >= 0 if model.is_maze else np.isin(np.arange(task.moves.size), pairs).reshape(task.moves.shape)
    shut, step, last_in = np.where(offered, 0, -np.inf), 0, dict[int, int]()
    for start in starts.tolist():
        state, layout, last = int(design.state[start]), int(design.layout[start]), -1
        for _ in range(longest):
            choices.state[step], choices.layout[step], choices.first[step] = state, layout, last < 0
            logits = noise[step] + shut[layout, state]
            for learner, table, weight in zip(learners, values, weights, strict=False):
                replay(learner, task, choices, max(step - 1, 0), step, table, *unused)
                logits += weight * table[step]
            before = last if model.is_maze else last_in.get(state, -1)
            for action, bonus in zip(habits_after(before, model.is_maze), weights[len(learners) :], strict=False):
                logits[action] += bonus * (before >= 0)
            last = last_in[state] = int(logits.argmax())
            if model.is_maze:
                after = int(task.moves[layout, state, last])
                reward = ends = task.goals[layout, after]
            else:
                own_tries = tries[state * actions + last]
                now = own_tries.searchsorted(start)
                like = rng.choice(own_tries[max(now - NEARBY, 0) : now + NEARBY])
                after, reward, ends = int(design.after[like]), design.reward[like], design.ends[like]
            choices.action[step], choices.after[step], choices.reward[step], choices.ends[step] = (
                last,
                after,
                reward,
                ends,
            )
            choices.trial[step], step, state = design.trial[start], step + 1, after
            if ends:
                break
    return choices.head(step)
