"""Likelihoods of choices in a maze, by a plain loop over the steps."""

from collections.abc import Mapping

import numpy as np

from torchsr.fit.data import Choices, Task


def _plan(task: Task, layout: int, walls: np.ndarray, gamma: float) -> np.ndarray:
    values = goals = task.goals[layout].astype(float)
    while True:
        ahead = np.where((task.neighbours >= 0) & ~walls[task.neighbours], values[task.neighbours], 0)
        before, values = values, np.maximum(goals, gamma * ahead.max(1))
        if (before == values).all():
            return np.asarray(values)


def plain_log_likelihood(model: str, p: Mapping[str, float], task: Task, choices: Choices) -> float:
    """For ``q-learning``, ``sr-td``, and ``value-iteration`` with learned walls; from zero, with both habits."""
    states, gamma, total, last = len(task.neighbours), p["gamma"], 0.0, 0
    q, successor, weights, walls = np.zeros((states, 4)), np.eye(states), np.zeros(states), np.zeros(states, dtype=bool)

    def look(layout: int, state: int) -> None:
        near = task.neighbours[state] >= 0
        walls[task.neighbours[state, near]], walls[state] = task.moves[layout, state, near] < 0, False

    for state, action, after, layout, _, _, reward, ends, first, _ in zip(
        *(part.tolist() for part in choices), strict=True
    ):
        ahead = task.moves[layout, state]
        if model == "value-iteration":
            look(layout, state)
            values = _plan(task, layout, walls, gamma)[ahead]
        else:
            values = q[state] if model == "q-learning" else successor[ahead] @ weights
        logits = values / p["temperature"]
        if not first:
            logits[last] += p["repeat"]
            logits[(last + 2) % 4] += p["reverse"]
        total, last = total + logits[action] - np.logaddexp.reduce(logits[ahead >= 0]), action
        if model == "q-learning":
            future = 0 if ends else q[after, task.moves[layout, after] >= 0].max()
            q[state, action] += p["rate"] * (reward + gamma * future - q[state, action])
        elif model == "sr-td":
            if ends:
                successor[after] = np.arange(states) == after
            row, future = successor[state], successor[after] @ weights
            weights += p["weight_rate"] * (gamma * future - row @ weights) * row / (row @ row)
            weights[after] += ends * p["weight_rate"] * (reward - future)
            row += p["sr_rate"] * (gamma * successor[after] - row)
            row[state] += p["sr_rate"]
        elif not ends:
            look(layout, after)
    return float(total)
